"""What real clusters ask: bounded rows, lasting outputs, checkpoints anywhere, and data lakes."""

import os
import pickle
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyspark
import pytest
from sklearn.utils import murmurhash3_32

import loglin_spark as ll
from loglin_spark.engine import pieces, placement, session
from loglin_spark.engine import spark as spark_engine
from loglin_spark.output import places
from loglin_spark.table import gram
from loglin_spark.table.cases import Cases
from tests.commands import ROOT, loglin, process
from tests.engine.agreement import FRAME
from tests.truths import WIDE, stratified


@pytest.fixture
def lake(spark, tmp_path):
    """A URI that only Spark can reach, for `tmp_path`."""
    name = uuid.uuid4().hex
    spark.sparkContext._jsc.hadoopConfiguration().set(
        f"fs.viewfs.mounttable.{name}.link./root", tmp_path.as_uri()
    )
    return f"viewfs://{name}/root"


def test_no_row_of_a_large_sum_passes_the_size_of_a_piece(spark, monkeypatch):
    sizes, loaded = [], pieces.loaded
    monkeypatch.setattr(
        pieces, "loaded", lambda rows: loaded((k, p) for k, p in rows if not sizes.append(len(p)))
    )
    with spark_engine.SparkEngine(spark) as engine:
        blocks = engine.distribute(range(20)).shuffle(20, lambda n: [(n, n)], lambda own: own)
        total = blocks.sum(lambda n: np.full(5_000_000, n) if n < 3 else None)
    assert (total == 3).all() and len(sizes) >= 3 and max(sizes) < pieces.PIECE_BYTES + 100


def test_pieces_may_come_in_any_order_but_none_may_be_lost(monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_BYTES", 20)
    rows = [(key, piece) for key in (0, 1) for piece in pieces.cut(pickle.dumps([key] * 50))]
    assert dict(pieces.loaded(rows[::-1])) == {0: [0] * 50, 1: [1] * 50}
    with pytest.raises(RuntimeError, match="missing"):
        list(pieces.loaded(rows[1:]))


@pytest.mark.parametrize(
    "options",
    [
        {"likelihood": "ncc", "ridge": 1},
        {"likelihood": "multinomial"},
        {"model": "pairwise", "likelihood": "ncc"},
    ],
)
def test_a_hessian_in_bands_gives_the_same_errors(monkeypatch, options):
    settings = {"model": WIDE.names, "strata": "h", "cluster": "psu", "weight": "w"} | options
    frame = stratified(WIDE, 0, strata=20)
    whole = ll.fit(frame, **settings).coefficients()
    monkeypatch.setattr(gram, "BAND_ENTRIES", 1500)
    pd.testing.assert_frame_equal(ll.fit(frame, **settings).coefficients(), whole, atol=1e-7)


def test_no_worker_needs_a_task_context():
    assert not [
        path for path in (ROOT / "loglin_spark").rglob("*.py") if "TaskContext.get" in path.read_text()
    ]


def test_the_hash_is_sparks():
    assert placement._murmur3(np.arange(3000)).tolist() == [murmurhash3_32(n, seed=42) for n in range(3000)]


@pytest.mark.parametrize("top", [1, 2, 5, 16, 255, 999])
def test_packed_codes_come_back(top):
    random = np.random.default_rng(top)
    cells = random.integers(random.integers(1, top + 1, 13) + 1, size=(1500, 13)).astype(
        np.uint8 if top < 256 else np.uint16
    )
    cases = Cases.of(cells, weight=random.random(1500))
    for name, values in vars(pickle.loads(pickle.dumps(cases))).items():
        np.testing.assert_array_equal(values, getattr(cases, name), strict=True)


def test_cluster_mode_refuses_the_drivers_own_disk(spark, tmp_path, monkeypatch):
    FRAME.to_csv(tmp_path / "data.csv", index=False)
    monkeypatch.setattr(
        type(spark.conf),
        "get",
        lambda _, key, default=None, get=spark.conf.get: (
            "cluster" if "deployMode" in key else get(key, default)
        ),
    )
    fit = "fit", tmp_path / "data.csv", "--model", "v0*v1", "--out"
    refused = loglin(*fit, tmp_path / "out")
    assert refused.status == 2 and "--deploy-mode cluster" in refused.err
    assert "Give --checkpoint a URI" in loglin(*fit, (tmp_path / "out").as_uri(), "--checkpoint", "kept").err
    assert loglin(*fit, (tmp_path / "out").as_uri()).status == 0


def test_a_file_uri_is_a_folder(tmp_path):
    places.checkpoint_at((tmp_path / "a b").as_uri(), None).save("step", [1])
    assert [path.parent.name for path in tmp_path.rglob("*.loglin-step")] == ["a b"]


@pytest.mark.parametrize("kind", ["uri", "table"])
def test_a_remote_output_gets_a_checkpoint_that_a_rerun_uses_and_removes(
    spark, lake, tmp_path, monkeypatch, kind
):
    FRAME.to_csv(tmp_path / "data.csv", index=False)
    out = f"{lake}/model" if kind == "uri" else "table:resumed"
    fit = "fit", tmp_path / "data.csv", "--likelihood", "ncc", "--model", "v0*v1", "--out", out
    with monkeypatch.context() as patch:
        patch.setattr(places, "save", lambda *_: 1 / 0)
        assert loglin(*fit).status == 1
    assert (tmp_path / "model.checkpoint").exists() or spark.catalog.tableExists("resumed_checkpoint")
    again = loglin(*fit)
    assert again.status == 0 and "Resuming from the checkpoint: pilot" in again.err
    assert not (tmp_path / "model.checkpoint").exists() and not spark.catalog.tableExists(
        "resumed_checkpoint"
    )


def test_a_checkpoint_never_takes_over_another_table(spark):
    spark.range(3).write.saveAsTable("precious")
    with pytest.raises(ll.InputError, match="Choose another --checkpoint"):
        places.checkpoint_at("table:precious", spark)
    unneeded = places.checkpoint_at("table:precious", spark, needed=False)
    unneeded.save("step", 1)
    unneeded.clear()
    assert spark.table("precious").count() == 3


@pytest.mark.spark
def test_a_properties_file_that_hides_the_sites_master_is_pointed_out(tmp_path):
    FRAME.to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "spark-defaults.conf").write_text("spark.master yarn\n")
    flags = ["--properties-file", ROOT / "conf/spark-submit.conf", "--conf", "spark.ui.enabled=false"]
    job = [ROOT / "jobs/fit.py", "data.csv", "--model", "independence", "--engine", "local", "--out", "out"]
    home = str(Path(pyspark.__file__).parent)
    outcome = process(
        "spark-submit", *flags, *job, cwd=tmp_path, SPARK_HOME=home, SPARK_CONF_DIR=str(tmp_path)
    )
    assert outcome.status == 0 and "the site's master is yarn" in outcome.out + outcome.err


@pytest.mark.parametrize(
    ("release", "java", "accepted"),
    [("3.5.1", "11.0.2", True), ("3.5.1", "1.8.0", True), ("4.0.0", "11.0.2", False)],
)
def test_the_oldest_java_depends_on_spark(tmp_path, monkeypatch, release, java, accepted):
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/java").write_text(f"#!/bin/sh\necho 'openjdk version \"{java}\"' >&2\n")
    os.chmod(tmp_path / "bin/java", 0o755)
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))
    monkeypatch.setattr(pyspark, "__version__", release)
    try:
        session.check_java()
    except ll.InputError:
        assert not accepted
    else:
        assert accepted


@pytest.mark.parametrize("part", ["table/wave=1", "table/wave=*/*.parquet", "table/wave=1/part-0.parquet"])
@pytest.mark.parametrize("by_uri", [False, True])
def test_a_part_of_a_delta_table_is_refused(lake, tmp_path, part, by_uri):
    for folder in "_delta_log", "wave=1":
        (tmp_path / "table" / folder).mkdir(parents=True)
    (tmp_path / "table/_delta_log/00000000000000000000.json").write_text("{}")
    FRAME.to_parquet(tmp_path / "table/wave=1/part-0.parquet")
    with pytest.raises(ll.InputError, match="Delta table at .*table, which also holds deleted rows"):
        ll.fit(f"{lake if by_uri else tmp_path}/{part}", model="independence")


@pytest.mark.parametrize("way", ["local", "uri"])
def test_parquet_keeps_its_factors_and_rarer_types(lake, tmp_path, way):
    rows = np.arange(60)
    frame = pd.DataFrame(
        {
            "size": pd.Categorical.from_codes(rows % 3, ["tiny", "middling", "huge"], ordered=True),
            "month": pd.PeriodIndex(["2020-01", "2020-02"] * 30, freq="M"),
            "when": pd.to_datetime(rows * 1001, unit="ns").astype("datetime64[ns]"),
            "day": pd.to_datetime(["2021-03-01", "2021-03-02"] * 30).astype("datetime64[ns]"),
        }
    )
    table, expected = (
        pa.Table.from_pandas(frame),
        {"month": {"2020-01", "2020-02"}, "day": {"2021-03-01", "2021-03-02"}},
    )
    if hasattr(pa, "json_"):
        ids = [uuid.UUID(int=n) for n in (1, 2)]
        table = table.append_column("site", pa.array([own.bytes for own in ids] * 30, pa.uuid()))
        table = table.append_column("form", pa.array(["{}", "[1]"] * 30, pa.json_()))
        expected |= {"site": set(map(str, ids)), "form": {"{}", "[1]"}}
    pq.write_table(table, tmp_path / "s.parquet", version="2.6")
    model = ll.fit(
        f"{lake if way == 'uri' else tmp_path}/s.parquet", columns=["size", *expected], model="independence"
    )
    assert model._fitted.domain[0].scale.levels == ("tiny", "middling", "huge")
    assert {name: set(levels) for name, levels in model.variables.items() if name != "size"} == expected
