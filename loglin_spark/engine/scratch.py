"""Stands in for `persist()` where the platform refuses it, as Databricks serverless does."""

import shutil
import uuid
from pathlib import Path
from typing import Any

from loglin_spark.errors import InputError


class Scratch:
    """Temporary tables in a schema (by default the current one), or in a folder if `place` has a slash."""

    def __init__(self, session: Any, place: str | None) -> None:
        self.session = session
        self.folder = place.rstrip("/") if place and "/" in place else None
        self.schema = place.split(".") if place and not self.folder else []

    def write(self, frame: Any) -> tuple[Any, str]:
        """The stored copy, and its name."""
        name = f"loglin_scratch_{uuid.uuid4().hex}"
        try:
            if self.folder:
                frame.write.parquet(f"{self.folder}/{name}")
                return self.session.read.schema(frame.schema).parquet(f"{self.folder}/{name}"), name
            frame.write.saveAsTable(self._table(name))
            return self.session.table(self._table(name)), name
        except BaseException as error:
            if any(word in str(error) for word in ("PERMISSION", "SCHEMA_NOT_FOUND", "Permission denied")):
                raise InputError(
                    "This platform refuses persist(), and no scratch table could be written in its place. "
                    "Name a schema or folder that you can write to with --scratch."
                ) from None
            self.remove(name)
            raise

    def remove(self, name: str) -> None:
        if not self.folder:
            self.session.sql(f"DROP TABLE IF EXISTS {self._table(name)}").collect()
        elif (local := Path(self.folder.removeprefix("file:"), name)).exists():
            shutil.rmtree(local)
        else:  # The DataFrame API cannot delete a remote folder, but it can empty one.
            self.session.range(0).write.mode("overwrite").parquet(f"{self.folder}/{name}")

    def _table(self, name: str) -> str:
        return ".".join("`" + part.strip("`").replace("`", "``") + "`" for part in [*self.schema, name])
