"""Progress that outlives the process, so that a job that is run again does only what is left."""

import hashlib
import json
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from loglin_spark.errors import InputError
from loglin_spark.progress import log

_SUFFIX = ".loglin-step"


@dataclass(frozen=True)
class Checkpoint:
    """JSON values in files named by a digest of `scope`, which says what data and options they came from."""

    folder: Path | None = None
    scope: str = ""

    def within(self, *parts: object) -> "Checkpoint":
        return Checkpoint(self.folder, hashlib.sha256(repr((self.scope, parts)).encode()).hexdigest()[:32])

    def _path(self, name: str) -> Path | None:
        return self.folder and self.folder / (self.within(name).scope + _SUFFIX)

    def load(self, name: str) -> Any:
        """The saved value, or None. A damaged file counts as none."""
        if path := self._path(name):
            with suppress(OSError, ValueError):
                value = json.loads(path.read_bytes())
                log.info("Resuming from the checkpoint: %s", name)
                return value
        return None

    def save(self, name: str, value: Any) -> None:
        if path := self._path(name):
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
            except (FileExistsError, NotADirectoryError, PermissionError) as error:
                raise InputError(f"Cannot keep a checkpoint in {path.parent}: {error.strerror}.") from None
            partial = path.with_name(f"{os.getpid()}-{path.name}")
            partial.write_text(json.dumps(value), encoding="utf-8")
            partial.replace(path)

    def once(self, name: str, compute: Callable[[], Any]) -> Any:
        value = self.load(name)
        if value is None:
            value = compute()
            self.save(name, value)
        return value

    def clear(self) -> None:
        """Remove our files, and the folder if nothing else is in it."""
        if self.folder:
            with suppress(OSError):
                for path in self.folder.glob(f"*{_SUFFIX}"):
                    path.unlink()
                self.folder.rmdir()


NO_CHECKPOINT = Checkpoint()
