"""Running the command, in this process or in a new one."""

import io
import os
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple

from loglin_spark.cli import main

ROOT = Path(__file__).parent.parent


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def loglin(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err):
        try:
            main(list(map(str, arguments)))
        except SystemExit as stop:
            return Outcome(stop.code, out.getvalue(), err.getvalue())
    return Outcome(0, out.getvalue(), err.getvalue())


def environment(**changes):
    """For a process that starts a Spark of its own."""
    inherited = {
        name: value for name, value in os.environ.items() if not name.startswith(("SPARK", "PYSPARK"))
    }
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return inherited | {"PATH": path, "PYTHONPATH": str(ROOT), "SPARK_LOCAL_IP": "127.0.0.1"} | changes


def process(*command, cwd=None, preexec_fn=None, **changes):
    done = subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        env=environment(**changes),
        capture_output=True,
        text=True,
        preexec_fn=preexec_fn,
        timeout=600,
    )
    return Outcome(done.returncode, done.stdout, done.stderr)
