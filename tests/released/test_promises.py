"""What commit 7847aa3 released. It wrote surface.json and outputs/, which must never be regenerated."""

import inspect
import json
from operator import attrgetter
from pathlib import Path

import pandas as pd
import pytest
import typer

import loglin_spark as ll
from loglin_spark.cli.commands import app
from loglin_spark.options.fit import Options
from loglin_spark.options.survey import Filter, VariableOptions
from loglin_spark.paper.command import app as reproduce
from tests.commands import loglin

pytestmark = pytest.mark.filterwarnings("ignore::loglin_spark.FitWarning")
HERE = Path(__file__).parent
SURFACE = json.loads((HERE / "surface.json").read_text())
SURVEY, OUTPUTS = HERE / "survey.csv", HERE / "outputs"
THREE = ["--columns", "trust,vote,news"]
JOBS = {
    "exact": [*THREE, "--model", "trust*vote + vote*news", "--ridge", "gcv"],
    # Five controls were the default. A search now takes more where they are cheap.
    "matched": [
        *THREE,
        "--select=stepwise",
        "--likelihood=ncc",
        "--ridge=0.5",
        "--bootstrap=2",
        "--controls=5",
    ],
    "imputed": ["--config", HERE / "study.toml", "--model", "trust*vote + age*pet", "--ridge", 0.5],
    "groups": [*THREE, "--by", "land", "--graphs", "own", "--model", "trust*vote", "--ridge", 0.5],
}


def table(path):
    return pd.read_csv(path, keep_default_na=False, na_values=[""]).fillna({"levels": ""})


def assert_starts_with(new, old, **tolerance):
    assert list(new.columns[: old.shape[1]]) == list(old.columns)
    pd.testing.assert_frame_equal(new[old.columns], old, check_dtype=False, **tolerance)


def test_names_and_properties_stay():
    assert set(ll.__all__) >= set(SURFACE["names"])
    assert issubclass(ll.InputError, ValueError) and issubclass(ll.FitWarning, UserWarning)
    assert all(isinstance(attrgetter(name)(ll), property) for name in SURFACE["properties"])


@pytest.mark.parametrize("name", SURFACE["calls"])
def test_arguments_keep_their_names_places_and_defaults(name):
    now = [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(attrgetter(name)(ll)).parameters.values()
    ]
    released = SURFACE["calls"][name]
    positional = [argument for argument in released if argument[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(positional)] == positional
    assert all(argument in now for argument in released)
    assert all(argument[2] is not None for argument in now if argument not in released)


def test_flags_and_keys_stay():
    commands = typer.main.get_command(app).commands | {"reproduce": typer.main.get_command(reproduce)}
    for name, flags in (SURFACE["flags"] | {"reproduce": SURFACE["reproduce"]}).items():
        assert {flag for p in commands[name].params for flag in p.opts + p.secondary_opts} >= set(flags)
    for key, options in (
        ("options", Options),
        ("variable_options", VariableOptions),
        ("filter_options", Filter),
    ):
        assert set(options.model_fields) >= set(SURFACE[key])
    for name, choices in (SURFACE["choices"] | {"ridge": ["gcv", "cv", 0.5]}).items():
        assert [getattr(Options(**{name: choice}), name) for choice in choices] == choices


@pytest.mark.parametrize("likelihood", SURFACE["choices"]["likelihood"])
def test_every_released_likelihood_fits(likelihood):
    options = {"columns": "age,trust,vote,news,pet", "max_levels": 100, "model": "trust*vote", "ridge": 1}
    assert ll.fit(SURVEY, likelihood=likelihood, **options).info["converged"]


def test_exit_statuses(tmp_path, monkeypatch):
    fit = ["fit", SURVEY, "--out", tmp_path / "out", *JOBS["exact"]]
    assert loglin(*fit).status == 0
    assert loglin(*fit, "--weight", "absent").status == 2
    assert loglin(*fit, "--no-such-flag").status == 2
    monkeypatch.setattr("loglin_spark.job.run.run", lambda *_: 1 / 0)
    assert loglin(*fit).status == 1


@pytest.mark.parametrize("folder", SURFACE["scores"])
def test_a_released_model_opens_whole(folder, tmp_path):
    model, saved = ll.load(OUTPUTS / folder), json.loads((OUTPUTS / folder / "model.json").read_text())
    assert model.info == saved["fit"] | {"selection": saved["selection"]}
    assert json.loads(loglin("score", OUTPUTS / folder, SURVEY).out) == pytest.approx(
        SURFACE["scores"][folder]
    )
    model.save(tmp_path)
    again = json.loads((tmp_path / "model.json").read_text())
    assert {key: again[key] for key in saved} == saved
    for path in (OUTPUTS / folder).glob("*.csv"):
        assert_starts_with(table(tmp_path / path.name), table(path))


def test_released_groups_open_whole(tmp_path):
    groups = ll.load(OUTPUTS / "groups")
    assert list(groups) == ["north", "south"] and not groups.failures
    groups.save(tmp_path)
    for path in (OUTPUTS / "groups").glob("*.csv"):
        assert_starts_with(table(tmp_path / path.name), table(path))


@pytest.mark.parametrize("name", JOBS)
def test_explicit_options_give_the_released_files_and_estimates(name, tmp_path):
    assert loglin("fit", SURVEY, "--out", tmp_path, *JOBS[name]).status == 0
    for path in (OUTPUTS / name).rglob("*.*"):
        new = tmp_path / path.relative_to(OUTPUTS / name)
        if path.name == "model.json":
            now, before = json.loads(new.read_text()), json.loads(path.read_text())
            assert now.keys() >= before.keys() and now["fit"].keys() >= before["fit"].keys()
        elif path.name == "coefficients.csv":
            # Under clusters, intervals are now on the design's degrees of freedom.
            assert list(table(new).columns[: table(path).shape[1]]) == list(table(path).columns)
            assert_starts_with(table(new), table(path).iloc[:, : 5 if name == "imputed" else None], atol=1e-4)
        elif path.suffix == ".csv":
            assert list(table(new).columns[: table(path).shape[1]]) == list(table(path).columns)
