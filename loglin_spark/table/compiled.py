"""The one way that kernels are compiled.

Each NumPy function that a kernel calls is compiled too, so callers make the arrays where they can.
"""

import getpass
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and cache beside the source, in the user's cache, or in a temporary folder."""
    # No kernel is passed as a value, and the wrapper for that would take time to compile.
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Executors often have neither a writable install nor a home.
        pass
    try:
        numba.config.CACHE_DIR = _private_temporary_folder()  # type: ignore[attr-defined]
        return numba.njit(cache=True, **options)(function)
    except (RuntimeError, OSError, KeyError):
        return numba.njit(**options)(function)


def _private_temporary_folder() -> str:
    folder = Path(tempfile.gettempdir()) / f"loglin-kernels-{getpass.getuser()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    # A cache is code: never load one that another user could have written.
    status = folder.lstat()
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise PermissionError(folder)
    return str(folder)
