"""What runs in Spark's Python workers, and how their errors come back."""

import base64
import gc
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import pyarrow as pa
from pyspark import cloudpickle

from loglin_spark.engine.local import one_core
from loglin_spark.errors import InputError
from loglin_spark.version import VERSION

Batches = Iterator[pa.RecordBatch]
_INPUT_ERROR = re.compile(r"loglin-input<([A-Za-z0-9+/=]+)>")
_OTHER_RELEASE = re.compile(r"loglin-release<([\w.+-]+)>")


def for_workers(step: Callable[[Batches], Batches]) -> Callable[..., Any]:
    """The step as a function for `mapInArrow`.

    That function refers to nothing of ours, so a worker with another release can still run it, and say so.
    """
    pickled, version = cloudpickle.dumps(partial(_in_worker, step)), VERSION

    def loglin_step(batches: Any) -> Any:
        import pickle

        from loglin_spark.version import VERSION as own

        if own != version:
            raise RuntimeError(f"loglin-release<{own}>")
        return pickle.loads(pickled)(batches)

    return loglin_step


@cache
def _freeze(modules: int) -> None:
    """Spark collects garbage after every task, and would walk all that the imports made: 50 ms each time."""
    gc.collect()
    gc.freeze()


def _in_worker(step: Callable[[Batches], Batches], batches: Batches) -> Batches:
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
    """Raise a worker's input error as itself, and explain a worker that lacks this release."""
    try:
        yield
    except Exception as error:
        if found := _INPUT_ERROR.search(str(error)):
            raise InputError(base64.b64decode(found[1]).decode()) from None
        if found := _OTHER_RELEASE.search(str(error)):
            raise InputError(
                f"Spark's executors have loglin-spark {found[1]}, and this driver has {VERSION}. "
                "Install the same release on both (see docs/clusters.md)."
            ) from None
        if missing := re.search(r"ModuleNotFoundError: No module named '([\w.]+)'", str(error)):
            raise InputError(
                f"Spark's executors cannot import {missing[1]}. Install loglin-spark on them, or point "
                "PYSPARK_PYTHON at a Python that has it (see docs/clusters.md)."
            ) from None
        raise
