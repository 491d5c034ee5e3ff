"""Parquet and Arrow (Feather) files, read in process."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa

from loglin_spark import limits
from loglin_spark.errors import InputError
from loglin_spark.survey.sources.memory import declared_order, keeps_order
from loglin_spark.survey.sources.source import Column, Source, block_rows, in_blocks, streamed
from loglin_spark.survey.values import tidy

_BYTES_A_CASE = 36


@contextmanager
def _damage(name: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} is damaged or cut short ({error}). Copy or save it again.") from None


def _check_size(name: str, rows: int, columns: int) -> None:
    """Parquet can hold billions of equal rows in a small file."""
    if rows * (columns + _BYTES_A_CASE) > limits.UNPACKED_BYTES:
        raise InputError(
            f"{name} has {rows:,} rows, past the limit of {limits.UNPACKED_BYTES >> 30} GB of answers for "
            "one process. Give it as a file: URI with --engine spark, or count equal rows and give --count."
        )


def is_row_index(name: str) -> bool:
    """Whether pandas stored a DataFrame's unnamed index under this name."""
    return name.startswith("__index_level_")


def from_columnar(path: Path, name: str, kind: str) -> Source:
    import pyarrow.parquet as pq

    def batches(wanted: list[str]) -> Iterator[pa.RecordBatch]:
        with _damage(name):
            if kind == "parquet":
                # Text then comes as codes, and is never spelled out row by row.
                texts = [f.name for f in schema if f.type in (pa.string(), pa.large_string())]
                with pq.ParquetFile(path, read_dictionary=texts) as file:
                    _check_size(name, file.metadata.num_rows, len(wanted))
                    for group in range(file.num_row_groups):
                        yield from file.iter_batches(block_rows(len(wanted)), [group], wanted)
            else:
                with pa.OSFile(str(path)) as stream:
                    reader = pa.ipc.open_file(stream)
                    yield from map(reader.get_batch, range(reader.num_record_batches))

    with _damage(name), pa.OSFile(str(path)) as stream:
        schema = pq.read_schema(stream) if kind == "parquet" else pa.ipc.open_file(stream).schema
    originals = {tidy(original): original for original in schema.names}
    factors = [field.name for field in schema if keeps_order(schema, field)]
    first = next(batches(factors), None) if factors else None
    columns = tuple(
        Column(
            tidy(field.name),
            order=declared_order(schema, field, pa.chunked_array([first[field.name]]))
            if first is not None and field.name in factors
            else (),
            row_names=is_row_index(field.name),
            stored_as=field.type,
        )
        for field in schema
    )

    def read(names: Sequence[str]) -> Iterator[pa.Table]:
        wanted = [originals[name] for name in names]
        return in_blocks(pa.table([b[column] for column in wanted], list(names)) for b in batches(wanted))

    return Source(name, columns, streamed(read))
