"""The tutorial's commands and code, run as they are printed."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

TUTORIAL = (Path(__file__).parents[1] / "docs/tutorial.md").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_tutorial_leads_from_a_raw_file_to_a_figure(tmp_path):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    said = ""
    for language, text in re.findall(r"(?s)```(\w+)\n(.*?)```", TUTORIAL):
        if language == "toml":
            (tmp_path / "study.toml").write_text(text, encoding="utf-8")
            continue
        program = ["sh", "-ec"] if language == "sh" else [sys.executable, "-c"]
        done = subprocess.run(
            [*program, text], cwd=tmp_path, env=os.environ | {"PATH": path}, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        said += done.stdout + done.stderr

    assert "identifiers: 'rownames'; continuous numbers: 'age'" in said
    assert "Warning" not in said
    strongest = pd.read_csv(tmp_path / "out/edges.csv").iloc[0]
    assert set(strongest.iloc[:2]) == {"N1", "N2"}
    assert strongest["sign"] == strongest["stability"] == 1
    nodes = pd.read_csv(tmp_path / "out/nodes.csv")
    assert len(nodes) == 12
    assert (nodes["strength_lower"] < nodes["strength_upper"]).all()
    assert "Vinciotti" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    for figure in "network.pdf", "anger.pdf":
        assert (tmp_path / figure).read_bytes().startswith(b"%PDF")
