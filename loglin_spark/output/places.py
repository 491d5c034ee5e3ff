"""Where an output lives: a folder, a URI that Spark can reach, or a catalogue table."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlparse
from urllib.request import url2pathname

from loglin_spark.compare.comparison import Comparison
from loglin_spark.engine import session
from loglin_spark.errors import InputError
from loglin_spark.model import tables
from loglin_spark.model.fitted import Fitted
from loglin_spark.output import folder
from loglin_spark.output.contents import contents

Location = str | os.PathLike[str]


def local_path(location: Location) -> Path | None:
    """None for a place that only Spark can reach. A Databricks volume is a local path."""
    text = os.fspath(location)
    if not text.strip():
        raise InputError("The name of the folder or file is empty.")
    if text.startswith("file:"):
        return Path(url2pathname(urlparse(text).path))
    return None if re.match(r"table:|[A-Za-z][\w+.-]+:/", text) else Path(text).expanduser()


@contextmanager
def remote_store(location: Location) -> Iterator[Any]:
    from loglin_spark.engine.store import store_at

    with session.session() as spark:
        yield store_at(spark, os.fspath(location), folder.MANIFEST)


def check(location: Location) -> None:
    if path := local_path(location):
        folder.check_folder(path)
        return
    with remote_store(location) as store:
        store.check()


def save(result: Fitted | Comparison, location: Location) -> None:
    if path := local_path(location):
        folder.write_folder(path, contents(result))
        return
    if isinstance(result, Fitted):
        frames = {"coefficients": tables.coefficients(result), "edges": tables.edges(result)}
    else:
        frames = {"distances": result.distances, "differences": result.differences}
    with remote_store(location) as store:
        store.check()
        store.write(dict(contents(result)), frames)
