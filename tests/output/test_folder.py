import csv
import errno
import os
import signal
from pathlib import Path

import networkx
import pandas as pd
import pytest

import loglin_spark as ll
from loglin_spark.output import folder
from loglin_spark.output.contents import folder_names
from tests.commands import loglin

OLD = [("model.json", b"old"), ("groups/a/model.json", b"old a")]
NEW = [("model.json", b"new"), ("report.html", b"page")]


def snapshot(path):
    return {str(file.relative_to(path)): file.is_file() and file.read_bytes() for file in path.rglob("*")}


def test_a_new_output_replaces_ours_and_keeps_the_users_files(tmp_path):
    folder.write_folder(tmp_path, OLD)
    (tmp_path / "notes.txt").write_text("mine")
    folder.write_folder(tmp_path, NEW)
    assert snapshot(tmp_path).keys() == {folder.MANIFEST, "model.json", "report.html", "notes.txt"}
    assert (tmp_path / "model.json").read_bytes() == b"new"


def test_what_we_did_not_write_is_never_overwritten(tmp_path):
    (tmp_path / "model.json").write_text("{}")
    with pytest.raises(ll.InputError, match="did not write it"):
        folder.write_folder(tmp_path, NEW)
    with pytest.raises(ll.InputError, match="is a file"):
        folder.write_folder(tmp_path / "model.json" / "inside", NEW)
    folder.write_folder(tmp_path / "out", OLD)
    (tmp_path / "out/report.html").write_text("mine")
    before = snapshot(tmp_path)
    with pytest.raises(ll.InputError, match="not loglin's"):
        folder.write_folder(tmp_path / "out", NEW)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
def test_a_failure_leaves_the_earlier_output_whole(tmp_path, failure):
    def failing():
        yield NEW[0]
        raise failure

    folder.write_folder(tmp_path / "out", OLD)
    before = snapshot(tmp_path)
    for name in "out", "fresh":
        with pytest.raises(type(failure)):
            folder.write_folder(tmp_path / name, failing())
    assert snapshot(tmp_path) == before


def test_ctrl_c_waits_until_all_files_are_in_place(tmp_path, monkeypatch, request):
    folder.write_folder(tmp_path, OLD)
    move = Path.replace
    monkeypatch.setattr(
        Path, "replace", lambda self, to: (os.kill(os.getpid(), signal.SIGINT), move(self, to))
    )
    # A shell starts its background jobs with Ctrl-C ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    with pytest.raises(KeyboardInterrupt):
        folder.write_folder(tmp_path, NEW)
    assert {name: snapshot(tmp_path)[name] for name, _ in NEW} == dict(NEW)


def test_group_names_become_safe_distinct_folders():
    groups = ["../a", "a", "A", "", ".", "NUL", "<b>x</b>", "Côte d'Ivoire", "United States", "x" * 300]
    names = folder_names(groups)
    assert len({name.casefold() for name in names.values()}) == len(groups)
    assert names["United States"] == "United States"
    assert all(Path(name).name == name and name[0].isalnum() and len(name) < 100 for name in names.values())


def test_labels_stay_text_in_every_file(tmp_path):
    levels = ["=1+1", "@x", "-2", "<b>x</b>"]
    frame = pd.DataFrame({"=a": levels * 30, "<b>&": sorted(levels * 30)})
    model = ll.fit(frame, model=[("=a", "<b>&")], ridge=1)
    model.save(tmp_path)
    for name in "coefficients.csv", "edges.csv", "terms.csv":
        with open(tmp_path / name, newline="", encoding="utf-8") as file:
            assert not [cell for row in csv.reader(file) for cell in row if cell.startswith(("=", "@", "+"))]
    assert list(networkx.read_graphml(tmp_path / "graph.graphml").edges) == [("=a", "<b>&")]
    assert ll.fit(frame, model=tmp_path / "edges.csv", ridge=1).terms == model.terms


def test_a_guarded_sample_can_be_scored(tmp_path):
    model = ll.fit(pd.DataFrame({"a": ["-9 refused", "=1+1", "yes"] * 20, "b": ["x", "y"] * 30}), model="a*b")
    model.save(tmp_path / "out")
    assert loglin("sample", tmp_path / "out", "--rows", 40, "--out", tmp_path / "s.csv").status == 0
    assert "'=1+1" in (tmp_path / "s.csv").read_text()
    assert model.score(tmp_path / "s.csv") == pytest.approx(model.score(model.sample(40)))
