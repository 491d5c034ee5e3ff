"""Files at places that only Spark can reach."""

import json
import uuid
from collections.abc import Mapping
from typing import Any

import pandas as pd
from pyspark.errors import AnalysisException

from loglin_spark.errors import InputError, one_line

_COLUMNS = ["loglin_file", "content"]


def store_at(session: Any, location: str, manifest: str) -> "HadoopFolder | Archive":
    if location.startswith("table:") or "connect" in type(session).__module__:
        return Archive(session, location)
    return HadoopFolder(session, location, manifest)


def table_name(location: str, suffix: str = "") -> str:
    """`table:catalogue.schema.name`, quoted for SQL."""
    parts = (location.removeprefix("table:").replace("`", "") + suffix).split(".")
    if not all(parts):
        raise InputError(f"{location!r} is no table. Write it as table:catalogue.schema.name.")
    return ".".join(f"`{part}`" for part in parts)


def write_frame(frame: Any, location: str) -> None:
    """Write a new table, or a new folder of Parquet files."""
    try:
        if location.startswith("table:"):
            frame.write.saveAsTable(table_name(location))
        else:
            frame.write.parquet(location)
    except AnalysisException as error:
        raise InputError(f"Cannot write {location}: {one_line(error)}") from None


class Archive:
    """A row for each file, in a table or a Parquet folder. The DataFrame API cannot write single files."""

    def __init__(self, session: Any, location: str) -> None:
        self.session, self.location = session, location
        self.is_table = location.startswith("table:")

    def frame(self) -> Any:
        try:
            frame = (
                self.session.table(table_name(self.location))
                if self.is_table
                else self.session.read.parquet(self.location)
            )
            return frame if frame.columns else None
        except Exception as error:
            if any(absent in str(error) for absent in ("TABLE_OR_VIEW_NOT_FOUND", "PATH_NOT_FOUND")):
                return None
            raise InputError(
                f"{self.location} is not an output of loglin, or is out of reach: {one_line(error)}"
            ) from None

    def check(self) -> None:
        frame = self.frame()
        if frame is not None and frame.columns != _COLUMNS:
            raise InputError(f"{self.location} exists, and loglin did not write it. Choose another --out.")
        for suffix in (
            ("coefficients", "edges", "distances", "differences") if frame is None and self.is_table else ()
        ):
            if self.session.catalog.tableExists(table_name(self.location, f"_{suffix}")):
                raise InputError(
                    f"{self.location}_{suffix} exists, and loglin did not write it. Choose another --out."
                )

    def write(self, files: Mapping[str, bytes], frames: Mapping[str, pd.DataFrame]) -> None:
        """Beside a table, each of `frames` becomes a table that SQL can read."""
        rows = self.session.createDataFrame(
            list(files.items()), f"{_COLUMNS[0]} string, {_COLUMNS[1]} binary"
        )
        if not self.is_table:
            rows.write.mode("overwrite").parquet(self.location)
            return
        self._save(rows, "")
        for suffix, frame in frames.items():
            kinds = {"f": "double", "i": "long"}
            schema = ", ".join(
                f"{name} {kinds.get(kind.kind, 'string')}" for name, kind in frame.dtypes.items()
            )
            values = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
            self._save(self.session.createDataFrame(values, schema), f"_{suffix}")

    def _save(self, frame: Any, suffix: str) -> None:
        try:
            frame.write.mode("overwrite").option("overwriteSchema", "true").saveAsTable(
                table_name(self.location, suffix)
            )
        except AnalysisException as error:
            raise InputError(f"Cannot write {self.location}{suffix}: {one_line(error)}") from None

    def read(self, name: str) -> bytes | None:
        frame = self.frame()
        if frame is None or frame.columns != _COLUMNS:
            return None
        rows = frame.where(frame[_COLUMNS[0]] == name).collect()
        return bytes(rows[0][1]) if rows else None


class HadoopFolder:
    """Ordinary files, through the file systems that a classic session's JVM has."""

    def __init__(self, session: Any, location: str, manifest: str) -> None:
        self.session, self.location, self.manifest = session, location.rstrip("/"), manifest
        self._jvm = session._jvm
        try:
            self._system = self._path("").getFileSystem(session._jsparkSession.sessionState().newHadoopConf())
        except Exception as error:
            raise InputError(f"Spark cannot reach {location}: {one_line(error)}") from None

    def _path(self, name: str) -> Any:
        return self._jvm.org.apache.hadoop.fs.Path(f"{self.location}/{name}")

    def check(self) -> None:
        occupied = self._system.exists(self._path("")) and len(self._system.listStatus(self._path("")))
        if occupied and not self._system.exists(self._path(self.manifest)):
            raise InputError(
                f"{self.location} is not empty, and loglin did not write it. Choose another --out."
            )

    def write(self, files: Mapping[str, bytes], frames: Mapping[str, pd.DataFrame]) -> None:
        """Write every file aside first, and then move them in. The files already hold the `frames`."""
        stale = set(json.loads(self._bytes(self.manifest) or b"[]")) - set(files)
        files = {self.manifest: json.dumps(list(files)).encode(), **files}
        aside = f".loglin-staging-{uuid.uuid4().hex}"
        try:
            for name, content in files.items():
                self.write_one(f"{aside}/{name}", content)
            for name in files:
                self._system.mkdirs(self._path(name).getParent())
                self._system.delete(self._path(name), False)
                if not self._system.rename(self._path(f"{aside}/{name}"), self._path(name)):
                    raise OSError(f"Could not write {self.location}/{name}")
            for name in (name for name in stale if ".." not in name):
                self._system.delete(self._path(name), False)
        finally:
            self._system.delete(self._path(aside), True)

    def write_one(self, name: str, content: bytes) -> None:
        stream = self._system.create(self._path(name))
        try:
            stream.write(content)
        finally:
            stream.close()

    def remove_all(self, suffix: str) -> None:
        """The files whose names end so, and the folder if that leaves it empty."""
        for status in self._system.listStatus(self._path("")):
            if status.getPath().getName().endswith(suffix):
                self._system.delete(status.getPath(), False)
        if not len(self._system.listStatus(self._path(""))):
            self._system.delete(self._path(""), False)

    def _bytes(self, name: str) -> bytes | None:
        if not self._system.exists(self._path(name)):
            return None
        stream = self._system.open(self._path(name))
        try:
            return bytes(self._jvm.org.apache.commons.io.IOUtils.toByteArray(stream))
        finally:
            stream.close()

    def read(self, name: str) -> bytes | None:
        if self._system.exists(self._path("_SUCCESS")):  # Written over Spark Connect.
            return Archive(self.session, self.location).read(name)
        return self._bytes(name)
