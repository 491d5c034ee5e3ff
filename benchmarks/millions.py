"""The default job on real millions of rows, and on real countries. The reports are kept in out/."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import loglin_spark as ll
from benchmarks.common import RELEASE, ROOT, answers, command, compile_kernels, released, show, survey, timed


def brfss() -> None:
    """4.3 million people by 18 questions on local[2], as one survey and then by year."""
    compile_kernels(None)
    seconds = []
    for name, options in ("brfss", ["--exclude", "year"]), ("brfss_by_year", ["--by", "year"]):
        arguments = ["fit", survey("hard/brfss_train.parquet"), "--master", "local[2]", *options]
        run, fit = command(arguments, out=ROOT / "out" / name), ll.load(ROOT / "out" / name)
        score = fit.score(survey("hard/brfss_test.parquet"))
        show(name, f"{run}; {fit!r}; held out {score:.3f}; warnings: {' '.join(fit.warnings) or 'none'}")
        seconds.append(run.seconds)
    show("by year over one survey", f"{seconds[1] / seconds[0]:.2f}")


def _by_country(name: str, train: pd.DataFrame, test: pd.DataFrame) -> None:
    with released() as old, TemporaryDirectory() as folder:
        compile_kernels(old, None)
        train.to_csv(path := Path(folder, "train.csv"), index=False)
        runs = []
        for label, source, out in (RELEASE, old, Path(folder, "old")), ("today", None, ROOT / "out" / name):
            runs.append(command(["fit", path, "--by", "country"], source, out))
            seconds, score = timed(lambda out=out: ll.load(out).score(test))  # type: ignore[misc]
            warnings = len(ll.load(out).warnings)
            show(label, f"{runs[-1]}; held out {score:.3f}, scored in {seconds:.0f} s; {warnings} warnings")
    show("times as fast", f"{runs[0].seconds / runs[1].seconds:.1f}")


def big5() -> None:
    """The Big Five items in 23 countries, beside the last release."""
    _by_country("big5", answers("splits/big5_train.csv.gz"), answers("splits/big5_test.csv.gz"))


def pisa() -> None:
    """The 80 items of PISA 2009 in three countries, less a held-out twentieth, beside the last release."""
    frame = answers("pisa2009.csv.gz")
    held_out = np.arange(len(frame)) % 20 == 0
    _by_country("pisa", frame[~held_out], frame[held_out])


def hundred_groups() -> None:
    """Two million rows simulated from the default model of the GSS, in 100 groups, on two executors."""
    model = ll.fit(survey("gss_train.csv.gz"), standard_errors=False)
    with TemporaryDirectory() as folder:
        for part in range(4):
            frame = model.sample(500_000, seed=part)
            frame.assign(group=np.arange(len(frame)) % 100).to_parquet(Path(folder, f"{part}.parquet"))
        del frame
        out = ROOT / "out/hundred_groups"
        run = command(["fit", folder, "--by", "group", "--master", "local-cluster[2,1,1024]"], out=out)
    groups = ll.load(out)
    differing = (groups.differences()["p_adjusted"] < 0.05).sum()
    show(
        "whole command",
        f"{run}; {groups.common!r}; {differing} terms differ; {len(groups.warnings)} warnings",
    )
