"""The default job on rating scales and on many countries."""

import shutil
import subprocess
import tempfile
from collections import Counter
from functools import partial
from itertools import cycle
from pathlib import Path

import numpy as np
import pandas as pd

import loglin_spark as ll
from benchmarks.common import ROOT, Skipped, answers, command, compile_kernels, released, show, survey, timed
from benchmarks.simulated import chow_liu
from tests.truths import (
    countries_on_scales,
    edges_of,
    frame_of,
    planted_scales,
    ring_with_chords,
    scale_scores,
    scale_slopes,
    true_distances,
)

_SURVEYS = ("splits/ess", "splits/big5_gb", "splits/bfi", "splits/pisa_us", "gss")


def _held_out(**options: object) -> None:
    for name in _SURVEYS:
        model = ll.fit(survey(f"{name}_train.csv.gz"), standard_errors=False, **options)
        score = model.score(survey(f"{name}_test.csv.gz"))
        tree = chow_liu(answers(f"{name}_train.csv.gz")).score(survey(f"{name}_test.csv.gz"))
        show(
            name,
            f"a Chow–Liu tree {tree:.2f}, ours {score:.2f} (error {score.std_error:.3f}), "
            f"{len(model.edges())} edges, {len(model.warnings)} warnings",
        )


def scales() -> None:
    """Held-out log-likelihood of five real surveys, with no options."""
    _held_out()


def scales_pairwise() -> None:
    """The same with --model pairwise."""
    _held_out(model="pairwise")


def planted_edges() -> None:
    """Edges found on noise and on planted graphs of 30 scales, and the coverage of the default intervals."""
    random = np.random.default_rng(0)
    for levels in 2, 5, 11:
        margins = [[random.dirichlet(np.full(levels, even)) for _ in range(40)] for even in (0.5, 20) * 3]
        frames = [
            frame_of(np.column_stack([random.choice(levels, 1500, p=p) for p in own])) for own in margins
        ]
        found = [len(ll.fit(frame, standard_errors=False).edges()) for frame in frames]
        show(f"40 independent questions of {levels} levels", f"{np.mean(found):.2f} edges a survey")
    for rows in 500, 5000:
        totals = np.zeros(6)
        for seed, levels in enumerate((5, 7, 11, 5)):
            edges = ring_with_chords(30, 15, seed)
            slopes = scale_slopes(30, edges, seed)
            model = ll.fit(frame_of(planted_scales(slopes, rows, levels, seed)))
            found, table = edges_of(model), model.coefficients("sum").query("order == 2")
            wrong = sum(
                slopes[int(a[1:]), int(b[1:])] * s < 0
                for a, b, s in model.edges()[["variable_a", "variable_b", "sign"]].to_numpy()
            )
            ends, cells = (
                table[name].str.extract(r"(\d+):v?(\d+)").astype(int).to_numpy()
                for name in ("term", "levels")
            )
            truth = slopes[tuple(ends.T)] * scale_scores(levels)[cells].prod(axis=1)
            covered = ((table["lower"] < truth) & (truth < table["upper"])).mean()
            totals += len(edges), len(found & edges), len(found - edges), wrong, covered, 1
        planted, true, false, wrong, covered, surveys = totals
        show(
            f"{rows} people",
            f"{true:.0f} of {planted:.0f} found, {false:.0f} false, {wrong:.0f} wrong signs, "
            f"coverage {covered / surveys:.3f}",
        )


def default_job() -> None:
    """Seconds and memory of the command with no options, beside those of the last release."""
    with released() as old:
        compile_kernels(old, None)
        for name in "splits/bfi_train.csv.gz", "gss_train.csv.gz", "ess9_estonia.sav":
            arguments = ["fit", survey(name)]
            before, now = command(arguments, old), command(arguments, out=ROOT / "out" / Path(name).stem)
            model = ll.load(ROOT / "out" / Path(name).stem)
            show(name, f"{now}, {before.seconds / now.seconds:.2f} times as fast as {before}; {model!r}")


def _by_qgraph(path: Path) -> tuple[float, set[frozenset[str]]]:
    """The seconds and edges of R's qgraph::EBICglasso on cor_auto's correlations, as its users call it."""
    script = (
        "suppressMessages(library(qgraph)); d <- read.csv(commandArgs(TRUE)[1]);"
        "t <- system.time(g <- EBICglasso(cor_auto(d, verbose = FALSE), nrow(d), verbose = FALSE));"
        "cat(t[['elapsed']], which(upper.tri(g) & g != 0) - 1)"
    )
    done = shutil.which("Rscript") and subprocess.run(
        ["Rscript", "-e", script, path], capture_output=True, text=True
    )
    if not done or done.returncode:
        raise Skipped("R's qgraph is not installed")
    (seconds, *places), names = done.stdout.split(), pd.read_csv(path, nrows=0).columns
    return float(seconds), {frozenset(names[list(divmod(int(place), len(names)))]) for place in places}


def qgraph() -> None:
    """Edges and seconds of qgraph and of our default fit, with its errors, on three real surveys."""
    ll.fit(survey("splits/bfi_train.csv.gz"))  # Loads the kernels.
    for name in _SURVEYS[:3]:
        path = survey(f"{name}_train.csv.gz")
        (theirs, kept), (seconds, model) = _by_qgraph(path), timed(partial(ll.fit, path))
        shared = sum(frozenset(edge) in kept for edge in model.graph.edges)
        show(
            name,
            f"ours {len(model.edges())} edges in {seconds:.1f} s, "
            f"qgraph {len(kept)} in {theirs:.1f} s, {shared} in both",
        )


def planted_shapes() -> None:
    """Edges that we and qgraph find among 30 simulated scales, a third of each shape: three surveys."""
    scores = scale_scores(5)
    bend = (scores**2 - 1) / (scores**2).std()
    shapes = {"straight": np.outer(scores, scores), "U-shaped": np.outer(bend, scores), "irregular": None}
    for rows in 500, 5000:
        found: dict[str, Counter[str]] = {"ours": Counter(), "qgraph": Counter()}
        for seed in range(3):
            random, kinds, tables = np.random.default_rng(seed), {}, {}
            for edge, kind in zip(sorted(ring_with_chords(30, 15, seed)), cycle(shapes)):
                table = random.normal(size=(5, 5)) if shapes[kind] is None else shapes[kind]
                table = table - table.mean(axis=0) - table.mean(axis=1)[:, None] + table.mean()
                tables[edge] = table / table.std() * random.uniform(0.15, 0.4) * random.choice([-1, 1])
                kinds[frozenset(f"v{v}" for v in edge)] = kind
            cells = random.integers(5, size=(rows, 30))
            for v in [*range(30)] * 30:
                logits = sum(
                    (own.T if a == v else own)[cells[:, a + b - v]]
                    for (a, b), own in tables.items()
                    if v in (a, b)
                )
                cells[:, v] = (logits + random.gumbel(size=(rows, 5))).argmax(axis=1)
            with tempfile.TemporaryDirectory() as folder:
                frame_of(cells).to_csv(path := Path(folder, "data.csv"), index=False)
                ours = map(frozenset, ll.fit(path, standard_errors=False).graph.edges)
                for name, edges in ("ours", ours), ("qgraph", _by_qgraph(path)[1]):
                    found[name].update(kinds.get(edge, "false") for edge in edges)
        for name, counts in found.items():
            show(
                f"{rows} people, {name}",
                ", ".join(f"{counts[kind]} {kind}" for kind in (*shapes, "false")) + "; 45 of each planted",
            )


def pooled_simulation() -> None:
    """30 countries of 200 to 2,000 people, of which three differ on two edges: four surveys."""
    found = false = 0
    coverage = []
    for seed in range(4):
        frame, truths = countries_on_scales(np.random.default_rng(seed).integers(200, 2000, 30), seed)
        groups = ll.fit(frame, by="country", standard_errors=False)
        varying = set(groups.differences().query("order == 2 and p_adjusted < 0.05")["term"])
        found, false = found + len(varying & {"v0:v1", "v2:v6"}), false + len(varying - {"v0:v1", "v2:v6"})
        table, truth = groups.distances(), true_distances(truths, rows=20_000)
        coverage.append(((table["lower"] <= truth) & (truth <= table["upper"])).mean())
    show("edges that differ", f"{found} of 8 found, and {false} false")
    show("coverage of the distances", f"{np.mean(coverage):.3f}")


def many_countries() -> None:
    """Seconds of the command for 10 and for 100 countries of 500 people."""
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        for count in 10, 100:
            countries_on_scales([500] * count, 0, variables=20)[0].to_csv(
                Path(folder, "data.csv"), index=False
            )
            seconds.append(command(["fit", Path(folder, "data.csv"), "--by", "country"])[0])
    show(
        "10 and 100", f"{seconds[0]:.0f} and {seconds[1]:.0f} s, {seconds[1] / seconds[0]:.1f} times as long"
    )
