"""Completed sets and synthetic respondents, beside mice and sequential trees."""

import shutil
import subprocess
from itertools import combinations
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import statsmodels.api as statsmodels
from scipy import stats
from sklearn.tree import DecisionTreeClassifier

import loglin_spark as ll
from benchmarks.common import Skipped, answers, peak_memory, show, survey, timed
from benchmarks.simulated import spark_on
from tests.truths import (
    Truth,
    edges_of,
    frame_of,
    planted_scales,
    ring_with_chords,
    scale_slopes,
    three_ballots,
)


def _blanked_bfi() -> tuple[pd.DataFrame, pd.DataFrame]:
    whole = pd.read_csv(survey("splits/bfi_train.csv.gz"))
    return whole, whole.mask(np.random.default_rng(0).random(whole.shape) < 0.3)


def _by_mice(frame: pd.DataFrame, method: str) -> tuple[float, list[pd.DataFrame]]:
    """One set, with mice's defaults. Its trees take the answers as factors, and its matching as numbers."""
    script = f"""d <- read.csv("in.csv"); if ("{method}" == "cart") d[] <- lapply(d, factor)
        t <- system.time(m <- mice::mice(d, m = 1, method = "{method}", printFlag = FALSE, seed = 1))
        write.csv(mice::complete(m), "out.csv", row.names = FALSE); cat(t[["elapsed"]])"""
    with TemporaryDirectory() as folder:
        frame.to_csv(Path(folder, "in.csv"), index=False)
        done = shutil.which("Rscript") and subprocess.run(
            ["Rscript", "-e", script], cwd=folder, capture_output=True
        )
        if not done or done.returncode:
            raise Skipped("R's mice is not installed")
        return float(done.stdout), [pd.read_csv(Path(folder, "out.csv"))]


def completed_sets() -> None:
    """bfi_train with 30% of its answers blanked: correlations kept, blanks filled rightly, and seconds."""
    whole, frame = _blanked_bfi()
    pairs = np.triu_indices(whole.shape[1], 1)
    true = whole.corr().to_numpy()[pairs]

    def ours(**options: object) -> list[pd.DataFrame]:
        return [own[whole.columns] for _, own in ll.fit(frame, **options).impute(frame).groupby(".imp")]

    ours(missing="impute")  # Compiles the kernels.
    methods = {
        "--missing impute, and five sets": lambda: timed(lambda: ours(missing="impute")),
        "no options, and five sets": lambda: timed(ours),
        "one set by mice's matching": lambda: _by_mice(frame, "pmm"),
        "one set by mice's CART": lambda: _by_mice(frame, "cart"),
    }
    for name, method in methods.items():
        seconds, sets = method()
        kept = np.mean([own.corr().to_numpy()[pairs] @ true / (true @ true) for own in sets])
        right = np.mean([(own.to_numpy() == whole.to_numpy())[frame.isna()].mean() for own in sets])
        show(name, f"{kept:.3f} of the correlations, {right:.1%} right, {seconds:.0f} s")


def _at_random(frame: pd.DataFrame, seed: int) -> pd.DataFrame:
    """The first answer is always given, and the others are missing more often if it is 1."""
    chances = np.where(frame["v0"] == "1", 0.4, 0.15)[:, None] * (frame.columns != "v0")
    return frame.mask(np.random.default_rng(seed).random(frame.shape) < chances)


def _logistic(frame: pd.DataFrame) -> statsmodels.Logit:
    others = pd.get_dummies(frame[["v0", "v2", "v4", "v7"]], drop_first=True, dtype=float)
    return statsmodels.Logit(1.0 * (frame["v3"] == "1"), statsmodels.add_constant(others)).fit(disp=0)


def imputation_coverage() -> None:
    """Pooled 95% intervals from 5 sets, ours and a logistic regression's on them: 40 samples of 3,000."""
    edges = [(v, (v + step) % 9) for v in range(9) for step in (1, 4)][::2] + [(0, 4)]
    truth = Truth.random((2, 3, 4) * 3, edges, scale=0.5)
    slopes = _logistic(frame_of(truth.sample(2_000_000, 999))).params.to_numpy()
    gaps = {
        "at random": lambda seed: _at_random(frame_of(truth.sample(3000, seed)), seed),
        "by ballot": lambda seed: three_ballots(truth, 3000, seed),
    }
    for name, blanked in gaps.items():
        own, regression = [], []
        for seed in range(40):
            frame = blanked(seed)
            model = ll.fit(
                frame, model=truth.names, reference="first", missing="impute", imputations=5, seed=seed
            )
            table = model.coefficients().query("order > 0")
            own.append((table["lower"] < truth.theta) & (truth.theta < table["upper"]))
            fits = [_logistic(rows) for _, rows in model.impute(frame, seed=seed).groupby(".imp")]
            estimates = np.array([fit.params for fit in fits])
            between = 1.2 * estimates.var(axis=0, ddof=1)
            total = np.mean([fit.bse**2 for fit in fits], axis=0) + between
            reach = stats.t.ppf(0.975, 4 * (total / between) ** 2) * np.sqrt(total)
            regression.append(np.abs(estimates.mean(axis=0) - slopes) < reach)
        show(name, f"ours {np.mean(own):.3f}, the regression's {np.mean(regression):.3f}")


def imputed_edges() -> None:
    """Edges of 20 simulated scales and 1,500 people, from complete data and with gaps: eight surveys."""
    found: dict[str, np.ndarray] = {}
    for seed in range(8):
        edges = ring_with_chords(20, 8, seed)
        whole = frame_of(planted_scales(scale_slopes(20, edges, seed), 1500, 5, seed))
        ballots = np.arange(len(whole))[:, None] % 3 == np.arange(20) // 7
        for name, frame in {
            "complete": whole,
            "at random": _at_random(whole, seed),
            "by ballot": whole.mask(ballots),
        }.items():
            own = edges_of(ll.fit(frame, missing="impute", standard_errors=False))
            found[name] = found.get(name, 0) + np.array([len(own & edges), len(edges), len(own - edges)])
    for name, (true, planted, false) in found.items():
        show(name, f"{true} of {planted} found, {false} false")


def _sequential_trees(train: pd.DataFrame, rows: int, seed: int) -> pd.DataFrame:
    """As in synthpop: each column from a donor in the leaf of a tree on those before, with leaves of 5."""
    random, indicators = np.random.default_rng(seed), pd.get_dummies(train)
    donors = [random.integers(len(train), size=rows)]
    ends = np.cumsum(train.nunique().to_numpy())
    real, made = indicators.to_numpy(), indicators.to_numpy()[donors[0], : ends[0]]
    for number, name in enumerate(train.columns[1:]):
        tree = DecisionTreeClassifier(min_samples_leaf=5, random_state=0).fit(
            real[:, : ends[number]], train[name]
        )
        leaves, own = tree.apply(real[:, : ends[number]]), tree.apply(made)
        order = np.argsort(leaves, kind="stable")
        first, last = (np.searchsorted(leaves[order], own, side) for side in ("left", "right"))
        donors.append(order[random.integers(first, last)])
        made = np.hstack([made, real[donors[-1], ends[number] : ends[number + 1]]])
    return pd.DataFrame(
        {name: train[name].to_numpy()[own] for name, own in zip(train.columns, donors, strict=True)}
    )


def synthetic() -> None:
    """Samples of acs beside sequential trees: the held-out k-marginal score, and unique rows copied."""
    train, test = (answers(f"hard/acs_{part}.csv.gz").replace("", "(missing)") for part in ("train", "test"))
    model, area = ll.fit(survey("hard/acs_train.csv.gz"), include=list(train.columns)), train.columns[0]
    unique = train.drop_duplicates(keep=False)

    def score(rows: pd.DataFrame) -> float:
        tables = ([area, *pair] for pair in combinations(train.columns[1:], 2))
        shares = ((own.value_counts(names, normalize=True) for own in (rows, test)) for names in tables)
        return 1000 * (1 - np.mean([one.sub(other, fill_value=0).abs().sum() for one, other in shares]) / 2)

    samplers = {
        "ours": lambda seed: model.sample(len(train), seed)[train.columns].fillna("(missing)"),
        "sequential trees": lambda seed: _sequential_trees(train, len(train), seed),
    }
    for name, sampler in samplers.items():
        samples = [sampler(seed) for seed in range(3)]
        copied = np.mean([len(unique.merge(rows.drop_duplicates())) / len(unique) for rows in samples])
        show(
            name,
            f"score {np.mean(list(map(score, samples))):.1f} over {area}, "
            f"{copied:.1%} of the unique rows copied",
        )


def filling() -> None:
    """One completed set of a quarter of a million rows and of a million, 30% blank, on local[2]."""
    model, random = ll.fit(survey("splits/bfi_train.csv.gz")), np.random.default_rng(0)
    with TemporaryDirectory() as folder, spark_on("local[2]") as spark:
        for rows in 1000, 250_000, 1_000_000:  # The first starts the workers.
            frame, path = model.sample(rows), str(Path(folder, f"{rows}.parquet"))
            frame.mask(random.random(frame.shape) < 0.3).to_parquet(path, row_group_size=62_500)
            with peak_memory() as peaks:
                seconds, _ = timed(
                    lambda path=path: model.impute(spark.read.parquet(path), 1).write.parquet(f"{path}.out")
                )  # type: ignore[misc]
            show(f"{rows:,} rows", f"{seconds:.0f} s, worker {peaks['worker']:.2f} GB")
