"""Data and clocks for the benchmarks."""

import os
import statistics
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd
import psutil

ROOT = Path(__file__).parent.parent


class Skipped(Exception):
    """A benchmark's input or peer is absent."""


def survey(name: str) -> Path:
    path = Path(os.environ.get("LOGLIN_SURVEYS", ""), name)
    if not path.exists():
        raise Skipped(f"LOGLIN_SURVEYS does not name a folder with {name}")
    return path


def answers(name: str) -> pd.DataFrame:
    return pd.read_csv(survey(name), dtype=str, keep_default_na=False)


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median of the seconds, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), result


def show(what: str, figure: str) -> None:
    print(f"  {what}: {figure}", flush=True)


@contextmanager
def peak_memory() -> Iterator[dict[str, float]]:
    """The largest resident size, in GB, of this process and of any one Python worker below it."""
    peaks, done, own = {"driver": 0.0, "worker": 0.0}, threading.Event(), psutil.Process()

    def watch() -> None:
        while not done.wait(0.25):
            peaks["driver"] = max(peaks["driver"], own.memory_info().rss / 1e9)
            for child in own.children(recursive=True):
                with suppress(psutil.Error):
                    if "pyspark.daemon" in child.cmdline():
                        peaks["worker"] = max(peaks["worker"], child.memory_info().rss / 1e9)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield peaks
    finally:
        done.set()
        watcher.join()
