"""Reading an output back."""

import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from loglin_spark.errors import InputError
from loglin_spark.model import storage
from loglin_spark.model.comparison import Comparison
from loglin_spark.model.fitted import Fitted
from loglin_spark.output.places import Location, local_path, remote_store

Read = Callable[[str], bytes | None]


def load(location: Location) -> Fitted | Comparison:
    path = local_path(location)
    if path is None:
        with remote_store(location) as store:
            return _load(store.read, str(location))
    if path.is_file():
        return _model(_reader(path.parent), path.name, str(path.parent))
    return _load(_reader(path), str(location))


def load_one(location: Location) -> Fitted:
    loaded = load(location)
    if not isinstance(loaded, Fitted):
        raise InputError(
            f"{location} holds a model for each group. Name one of the folders under its groups/."
        )
    return loaded


def _reader(folder: Path) -> Read:
    def read(name: str) -> bytes | None:
        try:
            return (folder / name).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise InputError(f"Cannot read {folder / name}: {error.strerror}.") from None

    return read


def _model(read: Read, name: str, place: str) -> Fitted:
    content, source = read(name), f"{place}/{name}"
    if content is None:
        raise InputError(f"There is no {source}. Name a folder that `loglin fit` or `save` wrote.")
    return storage.from_json(storage.parse(content, source), source)


def _folders(saved: dict[str, Any], source: str) -> dict[str, str]:
    folders = saved.get("folders")
    if not isinstance(folders, dict) or not all(
        re.fullmatch(r"\w[^/\\\0]*", str(name)) for name in folders.values()
    ):
        raise InputError(f"{source} is damaged: it must give each group's folder. Run the job again.")
    return folders


def _load(read: Read, place: str) -> Fitted | Comparison:
    content, source = read("groups.json"), f"{place}/groups.json"
    if content is None:
        return _model(read, "model.json", place)
    saved = storage.parse(content, source)
    models = {
        group: _model(read, f"groups/{name}/model.json", place)
        for group, name in _folders(saved, source).items()
    }
    common = _model(read, "common/model.json", place) if "sizes" in saved else None
    return Comparison.from_json(saved, models, common, source)


def earlier_group(location: Location, group: str) -> dict[str, Any] | None:
    """A group's model.json in an earlier output folder, if it is there and sound."""
    if path := local_path(location):
        with suppress(InputError, KeyError):
            read = _reader(path)
            name = _folders(storage.parse(read("groups.json") or b"", ""), "")[group]
            return storage.to_json(_model(read, f"groups/{name}/model.json", ""))
    return None
