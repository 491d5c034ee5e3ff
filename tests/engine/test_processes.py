"""What needs a JVM of its own."""

import os
import shutil
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import pandas as pd
import pyspark
import pytest

import loglin_spark as ll
from tests.commands import ROOT, environment, process
from tests.engine.agreement import FRAME, MAIN_JOB, assert_agrees


@pytest.mark.spark
@pytest.mark.parametrize("file", ["on_cluster.py", "on_connect.py"])
def test_in_a_process_of_its_own(file, tmp_path):
    command = sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "--basetemp", tmp_path / "t"
    outcome = process(*command, Path(__file__).with_name(file), cwd=tmp_path)
    assert outcome.status == 0, outcome.out[-6000:]


@pytest.mark.spark
def test_a_driver_killed_under_spark_submit_resumes_from_its_checkpoint(tmp_path):
    FRAME.to_csv(tmp_path / "data.csv", index=False)
    command = ["spark-submit", "--master", "local-cluster[2,1,1024]", "--conf", "spark.ui.enabled=false"]
    command += [
        ROOT / "jobs/fit.py",
        "data.csv",
        "--out",
        "out",
        *(f"--{k}={v}" for k, v in MAIN_JOB.items()),
    ]
    home = {"SPARK_HOME": str(Path(pyspark.__file__).parent)}
    with subprocess.Popen(
        command,
        cwd=tmp_path,
        env=environment(**home),
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
        start_new_session=True,
    ) as first:
        assert any("drawing the controls" in line for line in first.stdout)
        os.killpg(first.pid, signal.SIGKILL)
    assert not (tmp_path / "out").exists()
    second = process(*command, cwd=tmp_path, **home)
    assert second.status == 0 and "Resuming from the checkpoint: pilot" in second.out
    assert "pseudo-likelihood step" not in second.out
    assert_agrees(ll.load(tmp_path / "out"), **MAIN_JOB)
    assert {path.name for path in tmp_path.iterdir()} == {"data.csv", "out"}


@pytest.mark.spark
def test_the_demo_runs_on_embedded_spark_without_its_log(tmp_path):
    outcome = process("loglin", "demo", cwd=tmp_path)
    assert outcome.status == 0 and all(line.startswith("[") for line in outcome.err.splitlines()), outcome.err
    model = ll.load(tmp_path / "out/demo")
    assert model.info["engine"] == "spark" and model.graph.has_edge("N1", "N2")
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


@pytest.mark.slow
def test_the_papers_studies_run(tmp_path):
    assert (
        process(
            sys.executable, ROOT / "jobs/reproduce.py", "--quick", "--replicates", 2, "--out", tmp_path
        ).status
        == 0
    )
    mse = pd.read_csv(tmp_path / "multinomial.csv").set_index(["method", "controls"])["median_mse"]
    assert mse["multinomial", 0] < mse["ncc, matched", 2] < mse["ncc, uniform", 2]
    assert len(list(tmp_path.glob("*.png"))) == 4


def test_the_countries_job_groups_by_country(tmp_path):
    FRAME.assign(country=["a", "b"] * 750).to_csv(tmp_path / "data.csv", index=False)
    outcome = process(
        sys.executable,
        ROOT / "jobs/countries.py",
        "data.csv",
        "--model",
        "v0*v1",
        "--out",
        "out",
        cwd=tmp_path,
    )
    assert outcome.status == 0 and list(ll.load(tmp_path / "out")) == ["a", "b"]


def test_platforms_get_every_dependency_but_pyspark():
    needed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    listed = (ROOT / "conf/requirements-platform.txt").read_text().split("\n#")[0].splitlines()[1:]
    assert listed == [name for name in needed if "pyspark" not in name]


def test_kernels_are_cached_for_a_read_only_install(tmp_path):
    """Files stand where the cache folders would go, which stops even root from writing there."""
    (tmp_path / "kernels.py").write_text(
        "from loglin_spark.table.compiled import kernel\n@kernel\ndef two(): return 2\n"
    )
    (tmp_path / "__pycache__").touch()
    (tmp_path / "temporary").mkdir()
    script = "from kernels import two; print(two(), sum(two.stats.cache_hits.values()))"
    homeless = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(tmp_path / "__pycache__")) | {
        "TMPDIR": str(tmp_path / "temporary")
    }
    runs = [
        process(sys.executable, "-c", script, cwd=tmp_path, NUMBA_CACHE_DIR="", **homeless).out.split()
        for _ in range(2)
    ]
    assert runs == [["2", "0"], ["2", "1"]]


def test_a_lasting_cache_serves_every_container(tmp_path):
    script = "from loglin_spark.table.keys import mix; mix(1); print(sum(mix.stats.cache_hits.values()))"
    hits = []
    for container in tmp_path / "one", tmp_path / "other":
        unpacked = {"ignore": shutil.ignore_patterns("__pycache__"), "copy_function": shutil.copyfile}
        shutil.copytree(ROOT / "loglin_spark", container / "loglin_spark", **unpacked)
        cache = str(tmp_path / "cache")
        hits += process(sys.executable, "-c", script, cwd=container, NUMBA_CACHE_DIR=cache).out.split()
    assert hits == ["0", "1"]
