"""Data and clocks for the benchmarks."""

import os
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd
import psutil

ROOT = Path(__file__).parent.parent
RELEASE = "7847aa3"
_MOST_GB = 8


class Skipped(Exception):
    """A benchmark's input or peer is absent."""


def survey(name: str) -> Path:
    path = Path(os.environ.get("LOGLIN_SURVEYS", ""), name).absolute()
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


@contextmanager
def released() -> Iterator[Path]:
    """The source of the first release, from git."""
    archive = subprocess.run(
        ["git", "archive", RELEASE, "loglin_spark"], cwd=ROOT, capture_output=True, check=False
    )
    if archive.returncode:
        raise Skipped(f"this clone does not have commit {RELEASE}")
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
        yield Path(folder)


def command(arguments: Sequence[object], source: Path = ROOT, out: Path | None = None) -> tuple[float, float]:
    """The seconds and the peak GB of `loglin`, run from some source.

    It is stopped if it passes a cap on memory.
    """
    with tempfile.TemporaryDirectory() as folder:
        words = [
            sys.executable,
            "-m",
            "loglin_spark",
            *map(str, arguments),
            "--out",
            str(out or Path(folder, "out")),
            "--quiet",
        ]
        start, peak = time.perf_counter(), 0.0
        running = psutil.Popen(words, cwd=source, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        while running.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, running.memory_info().rss / 1e9)
            if peak > _MOST_GB:
                running.kill()
            time.sleep(0.05)
        if running.returncode:
            raise RuntimeError(f"{' '.join(words)} ended with status {running.returncode}")
        return time.perf_counter() - start, peak
