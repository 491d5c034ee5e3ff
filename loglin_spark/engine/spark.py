"""The Spark engine. It uses the DataFrame API alone, so that it also runs over Spark Connect.

Each row of a DataFrame holds one whole block, such as a few thousand strata. The JVM then moves bytes
and converts nothing, and a stratum cannot span partitions.
"""

import base64
import gc
import re
import sys
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, partial
from typing import Any

import pyarrow as pa
from pyspark import StorageLevel, cloudpickle
from pyspark.sql import functions as sql
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema
from pyspark.sql.types import StructField, StructType

from loglin_spark.engine import pieces
from loglin_spark.engine.base import Block, Blocks, Engine, Other, Result, add, total
from loglin_spark.engine.local import LocalEngine, one_core
from loglin_spark.engine.scratch import Scratch
from loglin_spark.engine.session import ignore_pandas_warning
from loglin_spark.errors import InputError

DRIVER_PARTIALS = 16
"""The most partial sums that one pass sends to the driver."""
_DRIVER_BYTES = 128e6
_TASKS_PER_JOB = 64
_SCHEMA = "key long, payload binary"
_INPUT_ERROR = re.compile(r"loglin-input<([A-Za-z0-9+/=]+)>")

Batches = Iterator[pa.RecordBatch]
Keyed = Iterable[tuple[int, Any]]


def _batch(key: int, payload: bytes) -> pa.RecordBatch:
    columns = [pa.array([key], pa.int64()), pa.array([payload], pa.binary())]
    return pa.RecordBatch.from_arrays(columns, ["key", "payload"])


def _rows(batches: Batches) -> Keyed:
    return pieces.loaded(
        (key, payload.as_buffer())
        for batch in batches
        for key, payload in zip(batch["key"].to_pylist(), batch["payload"], strict=True)
    )


def _values(batches: Batches) -> Iterator[Any]:
    return (value for _, value in _rows(batches))


def _grouped(batches: Batches) -> Iterator[tuple[int, list[Any]]]:
    groups = defaultdict(list)
    for key, value in _rows(batches):
        groups[key].append(value)
    return ((key, groups.pop(key)) for key in sorted(groups))


def _summed(batches: Batches) -> Keyed:
    sums: dict[int, Any] = {}
    for key, value in _rows(batches):
        sums[key] = add(sums.get(key), value)
    return sums.items()


@cache
def _freeze(modules: int) -> None:
    """Spark collects garbage after every task, and would walk all that the imports made: 50 ms each time."""
    gc.collect()
    gc.freeze()


def in_worker(step: Callable[[Batches], Batches], batches: Batches) -> Batches:
    """Run a step on one core, and mark an input error so that the driver can raise it again."""
    try:
        with one_core():
            _freeze(len(sys.modules))
            yield from step(batches)
    except InputError as error:
        raise RuntimeError(
            f"loglin-input<{base64.b64encode(str(error).encode()).decode()}> {error}"
        ) from None


@contextmanager
def worker_errors() -> Iterator[None]:
    """Raise a worker's input error as itself, and explain a worker that cannot import the package."""
    try:
        yield
    except Exception as error:
        if found := _INPUT_ERROR.search(str(error)):
            raise InputError(base64.b64decode(found[1]).decode()) from None
        if missing := re.search(r"ModuleNotFoundError: No module named '([\w.]+)'", str(error)):
            raise InputError(
                f"Spark's executors cannot import {missing[1]}. Install loglin-spark on them, or point "
                "PYSPARK_PYTHON at a Python that has it (see docs/clusters.md)."
            ) from None
        raise


def _step(frame: Any, function: Callable[[Batches], Keyed], whole: bool = False) -> Any:
    """A block that is stored stays `whole`, since its rows could be read back in different partitions."""

    def encoded(batches: Batches) -> Batches:
        for key, value in function(batches):
            payload = cloudpickle.dumps(value)
            yield from (_batch(key, piece) for piece in ([payload] if whole else pieces.cut(payload)))

    def loglin_step(batches: Batches) -> Batches:
        return in_worker(encoded, batches)

    return frame.mapInArrow(loglin_step, _SCHEMA)


def _collect(frame: Any) -> Keyed:
    with worker_errors():
        rows = frame.collect()
    return pieces.loaded((row.key, row.payload) for row in rows)


def _by_partition(frame: Any, function: Callable[[Batches], Any]) -> Any:
    """One result for each partition, keyed by the JVM: a worker is not promised a `TaskContext`."""
    results = _step(frame, lambda batches: [(0, function(batches))])
    return results.withColumn("key", sql.spark_partition_id().cast("long"))


def _in_order(results: Keyed) -> list[Any]:
    return [result for _, result in sorted(results, key=lambda pair: pair[0])]


def _spread(frame: Any, partitions: int) -> Any:
    """Send key k to partition k mod `partitions`. Plain hashing would leave cores idle."""
    labels = sql.array(*(sql.lit(label) for label in _labels(partitions)))
    return frame.repartition(
        partitions, sql.element_at(labels, (sql.col("key") % partitions + 1).cast("int"))
    )


def _labels(partitions: int) -> list[int]:
    """For each partition, an integer that Spark's hash partitioning (Murmur3, seed 42) sends there."""
    if partitions > 256:  # With this many, collisions even out.
        return list(range(partitions))
    labels: dict[int, int] = {}
    candidate = 0
    while len(labels) < partitions:
        labels.setdefault(_murmur3(candidate) % partitions, candidate)
        candidate += 1
    return [labels[partition] for partition in range(partitions)]


def _murmur3(number: int, seed: int = 42) -> int:
    """Of one 32-bit integer, signed as in Java. Importing scikit-learn for this would cost a second."""

    def mixed(value: int, factor: int, turn: int = 0) -> int:
        value = value * factor % 2**32
        return (value << turn | value >> (32 - turn)) % 2**32

    state = (
        mixed(seed ^ mixed(mixed(number, 0xCC9E2D51, 15), 0x1B873593), 1, 13) * 5 + 0xE6546B64
    ) % 2**32 ^ 4
    for shift, factor in (16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1):
        state = mixed(state ^ state >> shift, factor)
    return state - 2**32 * (state >= 2**31)


def spark_schema(fields: Iterable[pa.Field], after: Any = None) -> StructType:
    """Arrow fields, after those of the DataFrame `after` if one is given."""
    return StructType([*(after.schema if after is not None else ()), *from_arrow_schema(pa.schema(fields))])


class SparkBlocks(Blocks[Block]):
    """The blocks that `read` makes from each partition of `frame`."""

    engine: "SparkEngine"

    def __init__(
        self,
        engine: "SparkEngine",
        frame: Any,
        partitions: int | None,
        read: Callable[[Batches], Iterable[Block]] = _values,
    ) -> None:
        self.engine = engine
        self.frame = frame
        self.partitions = partitions
        self.read = read
        self._replicas: dict[int, Any] = {}

    def map(self, function: Callable[[Block], Iterable[Other]]) -> "SparkBlocks[Other]":
        read = self.read
        return SparkBlocks(
            self.engine,
            self.frame,
            self.partitions,
            lambda batches: (new for old in read(batches) for new in function(old)),
        )

    def as_frame(self: "SparkBlocks[pa.Table]", schema: Any) -> Any:
        """Blocks that are Arrow tables, as an ordinary DataFrame with this Spark schema."""
        read, positional = (
            self.read,
            StructType([StructField(f"c{n}", f.dataType) for n, f in enumerate(schema)]),
        )
        wanted = to_arrow_schema(positional)

        def rows(batches: Batches) -> Batches:
            for table in read(batches):
                yield from table.rename_columns(wanted.names).cast(wanted).to_batches(10_000)

        def loglin_rows(batches: Batches) -> Batches:
            return in_worker(rows, batches)

        return self.frame.mapInArrow(loglin_rows, positional).toDF(*schema.names)

    def _stored(self) -> Any:
        read = self.read
        return _step(self.frame, lambda batches: ((0, block) for block in read(batches)), whole=True)

    def keep(self) -> "SparkBlocks[Block]":
        return SparkBlocks(self.engine, self.engine.hold(self._stored()), self.partitions)

    def release(self) -> None:
        while self._replicas:
            self.engine.drop(self._replicas.popitem()[1])
        if self.read is _values:
            self.engine.drop(self.frame)

    def union(self, other: Blocks[Block]) -> "SparkBlocks[Block]":
        assert isinstance(other, SparkBlocks)
        partitions = self.partitions and other.partitions and self.partitions + other.partitions
        return SparkBlocks(self.engine, self._stored().union(other._stored()), partitions)

    def sum(self, function: Callable[[Block], Any]) -> Any:
        read = self.read
        partials = _by_partition(self.frame, lambda batches: total(map(function, read(batches))))
        if self.partitions is None or self.partitions > DRIVER_PARTIALS:
            reducers = min(DRIVER_PARTIALS, max(2, round((self.partitions or 16) ** 0.5 / 2)))
            partials = _by_partition(_spread(partials, reducers), lambda batches: total(_values(batches)))
        received = _in_order(_collect(partials))
        self.engine.most_partials = max(self.engine.most_partials, len(received))
        return total(received)

    def sum_each(
        self,
        items: Sequence[Other],
        function: Callable[[list[Block], Other], Any],
        finish: Callable[[Any, Other], Result],
        size: float,
    ) -> list[Result]:
        read = self.read

        def partials(batches: Batches) -> Keyed:
            if blocks := list(read(batches)):
                for number, item in enumerate(items):
                    yield number, function(blocks, item)

        if self.partitions and self.partitions <= DRIVER_PARTIALS and size * self.partitions < _DRIVER_BYTES:
            sums = total({number: part} for number, part in _collect(_step(self.frame, partials)))
            return [finish(sums[number], item) for number, item in enumerate(items)]

        def finished(batches: Batches) -> Keyed:
            return [(number, finish(summed, items[number])) for number, summed in _summed(batches)]

        reducers = min(len(items), self.engine.buckets(int(size / _DRIVER_BYTES) + 1))
        return _in_order(_collect(_step(_spread(_step(self.frame, partials), reducers), finished)))

    def shuffle(
        self,
        buckets: int,
        split: Callable[[Block], Iterable[tuple[int, Any]]],
        merge: Callable[[list[Any]], Iterable[Other]],
    ) -> "SparkBlocks[Other]":
        return SparkBlocks(
            self.engine,
            _spread(_step(self.frame, self.map(split).read), buckets),
            buckets,
            lambda batches: (block for _, pieces in _grouped(batches) for block in merge(pieces)),
        )

    def tasks(
        self, function: Callable[[Blocks[Block], Other], Result], items: Sequence[Other]
    ) -> list[Result]:
        # The blocks go from executor to executor, once: a partition for each core, holding them all.
        copies = min(self.engine.cores, _TASKS_PER_JOB) if len(items) > 1 else 1
        if copies not in self._replicas:
            copied = self._stored().withColumn(
                "key", sql.explode(sql.sequence(sql.lit(0), sql.lit(copies - 1)))
            )
            copied = copied.withColumn("key", sql.col("key").cast("long"))
            self._replicas[copies] = self.engine.hold(_spread(copied, copies))
        replicas = self._replicas[copies]
        if not self.engine.can_persist:  # Scratch files are read back in other partitions.
            replicas = _spread(replicas, copies)

        def work(batches: Batches) -> Keyed:
            for replica, blocks in _grouped(batches):
                for number in range(replica, len(items), copies):
                    yield number, function(LocalEngine().distribute(blocks), items[number])

        return _in_order(_collect(_step(replicas, work)))


class SparkEngine(Engine):
    """Runs on a session that it neither reconfigures nor stops."""

    name = "spark"
    seconds_per_pass = 0.3

    def __init__(self, session: Any, partitions: int | None = None, scratch: str | None = None) -> None:
        ignore_pandas_warning()
        self.session = session
        self.partitions = partitions
        self.most_partials = 0
        self._scratch = Scratch(session, scratch)
        self.can_persist = True
        self._held: dict[int, tuple[Any, Callable[[], Any]]] = {}

    @property
    def cores(self) -> int:
        try:
            return max(2, self.session.sparkContext.defaultParallelism)
        except Exception:  # Spark Connect does not tell.
            return self.partitions or 4

    @property
    def on_this_machine(self) -> bool:
        try:
            return bool(self.session.sparkContext.master.startswith("local"))
        except Exception:  # Spark Connect does not tell.
            return False

    def buckets(self, needed: int) -> int:
        return self.partitions or -(-needed // self.cores) * self.cores

    def distribute(self, blocks: Sequence[Block]) -> SparkBlocks[Block]:
        rows = [(number, cloudpickle.dumps(block)) for number, block in enumerate(blocks)]
        frame = self.session.createDataFrame(rows, _SCHEMA)
        return SparkBlocks(self, frame, max(1, min(len(rows), self.cores)))

    def tasks(self, function: Callable[[Other], Result], items: Sequence[Other]) -> list[Result]:
        numbered = self.one_in_each_task(list(enumerate(items)))
        results = numbered.map(lambda pair: [(pair[0], function(pair[1]))])
        return _in_order(_collect(_step(numbered.frame, results.read)))

    def one_in_each_task(self, items: Sequence[Block]) -> SparkBlocks[Block]:
        def read(batches: Batches) -> Iterator[Block]:
            return (items[number] for batch in batches for number in batch["id"].to_pylist())

        partitions = max(1, len(items))
        return SparkBlocks(self, self.session.range(0, len(items), 1, partitions), partitions, read)

    def hold(self, frame: Any) -> Any:
        """Cache a DataFrame or, where the platform refuses that, write it to scratch storage."""
        # Spark would take two equal plans for one, and uncache both with either.
        frame = frame.where(sql.lit(uuid.uuid4().hex) != sql.col("key").cast("string"))
        if self.can_persist:
            try:
                # In the heap, large blocks take up to twice what Spark counts, and exhaust it.
                # The system's file cache serves them nearly as fast.
                frame = frame.persist(StorageLevel.DISK_ONLY)
                self._held[id(frame)] = frame, frame.unpersist
                return frame
            except Exception:  # Each platform has its own exception for the refusal.
                self.can_persist = False
        with worker_errors():
            frame, name = self._scratch.write(frame)
        self._held[id(frame)] = frame, partial(self._scratch.remove, name)
        return frame

    def drop(self, frame: Any) -> None:
        if held := self._held.pop(id(frame), None):
            with suppress(Exception):  # A lost session has freed it already.
                held[1]()

    def close(self) -> None:
        # Newest first: uncaching a parent makes Spark plan its cached children again.
        for frame, _ in reversed(list(self._held.values())):
            self.drop(frame)
