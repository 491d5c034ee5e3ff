"""R, as an oracle."""

import io
import shutil
import subprocess

import pandas as pd
import pytest


def from_r(package, script, folder):
    """The CSV that a script prints. It runs in `folder`, with the package loaded."""
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", f"library({package})"], capture_output=True).returncode
    ):
        pytest.skip(f"R with the package {package} is not installed")
    command = ["Rscript", "-e", f"suppressMessages(library({package})); {script}"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return pd.read_csv(io.StringIO(done.stdout))
