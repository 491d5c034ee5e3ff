"""Data and clocks for the benchmarks."""

import json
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
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import psutil

ROOT = Path(__file__).parent.parent
FIRST_RELEASE, RELEASE = "7847aa3", "3f8f856"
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
def peak_memory(process: psutil.Process | None = None) -> Iterator[dict[str, float]]:
    """Peak GB of a process, by default this one, and of the largest Python worker below it."""
    peaks, done, own = {"driver": 0.0, "worker": 0.0}, threading.Event(), process or psutil.Process()

    def watch() -> None:
        while not done.wait(0.25):
            with suppress(psutil.Error):
                peaks["driver"] = max(peaks["driver"], own.memory_info().rss / 1e9)
                for child in own.children(recursive=True):
                    with suppress(psutil.Error):  # One that has ended must not hide the others.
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
def released(commit: str = RELEASE) -> Iterator[Path]:
    """The source of a release, from git."""
    archive = subprocess.run(
        ["git", "archive", commit, "loglin_spark"], cwd=ROOT, capture_output=True, check=False
    )
    if archive.returncode:
        raise Skipped(f"this clone does not have commit {commit}")
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
        yield Path(folder)


class Run(NamedTuple):
    """Memory is the peak, in GB, of the command's own process and of any one Python worker.

    On Spark, `serial` is the share of the time in which fewer than two tasks ran.
    """

    seconds: float
    driver: float
    worker: float
    serial: float | None = None
    jobs: int | None = None

    def __str__(self) -> str:
        words = f"{self.seconds:.0f} s, {self.driver:.2f} GB"
        if self.serial is None:
            return words
        return f"{words}, worker {self.worker:.2f} GB, {self.jobs} jobs, {self.serial:.0%} serial"


def _from_event_log(folder: Path, seconds: float) -> tuple[float, int] | tuple[()]:
    lines = (line for path in folder.iterdir() if path.name[0] != "." for line in path.open())
    events = [json.loads(line) for line in lines if "ListenerTaskEnd" in line or "ListenerJobEnd" in line]
    tasks = [event["Task Info"] for event in events if "Task Info" in event]
    marks = sorted(
        [(task["Launch Time"], 1) for task in tasks] + [(task["Finish Time"], -1) for task in tasks]
    )
    if not marks:
        return ()
    times, changes = np.array(marks).T
    parallel = np.diff(times)[np.cumsum(changes)[:-1] > 1].sum() / 1000
    return 1 - parallel / seconds, len(events) - len(tasks)


def command(
    arguments: Sequence[object], source: Path | None = None, out: Path | None = None, **settings: str
) -> Run:
    """`loglin`, run from some source or else from this one. It is stopped if it passes a cap on memory."""
    source = source or ROOT
    with tempfile.TemporaryDirectory() as folder:
        words = [sys.executable, "-m", "loglin_spark", *map(str, arguments)]
        words += ["--out", str(out or Path(folder, "out")), "--quiet"]
        events = Path(folder, "events")
        events.mkdir()
        Path(folder, "spark-defaults.conf").write_text(
            f"spark.eventLog.enabled true\nspark.eventLog.dir {events.as_uri()}\n"
            "spark.eventLog.compress false\nspark.eventLog.rolling.enabled false\n"
        )
        quiet, start = subprocess.DEVNULL, time.perf_counter()
        running = psutil.Popen(
            words,
            cwd=source,
            env=os.environ | settings | {"PYTHONPATH": str(source), "SPARK_CONF_DIR": folder},
            stdout=quiet,
            stderr=quiet,
        )
        with peak_memory(running) as peaks:
            while running.poll() is None:
                if max(peaks.values()) > _MOST_GB:
                    running.kill()
                time.sleep(0.05)
        if running.returncode:
            raise RuntimeError(f"{' '.join(words)} ended with status {running.returncode}")
        seconds = time.perf_counter() - start
        return Run(seconds, peaks["driver"], peaks["worker"], *_from_event_log(events, seconds))


def compile_kernels(*sources: Path | None) -> None:
    for source in sources:
        command(["fit", survey("splits/bfi_train.csv.gz")], source)
