"""How often a search keeps each edge, and how much measures of its model vary, over resamples."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from loglin_spark import progress
from loglin_spark.cases.dataset import ROW_OVERHEAD, Dataset
from loglin_spark.checkpoint import Checkpoint
from loglin_spark.plan.search import TASK_CODES
from loglin_spark.progress import log
from loglin_spark.table import keys
from loglin_spark.table.cases import Cases
from loglin_spark.table.terms import Edge

_PER_JOB = 16
"""Resamples between two saves to the checkpoint."""
_MOST_HALVES = 50
"""So many give an error to within a tenth."""
_MOST_DEALT = 10**9
"""NumPy's limit on a draw without replacement."""

Outcome = tuple[list[Edge], list[Any] | None]
"""A resample's edges, and any measures of the model of a half."""


class Halves(NamedTuple):
    """What was measured on each. Their spread, times `scale`, is a standard error."""

    measures: list[Any]
    scale: float


def stability(
    data: Dataset,
    search: Callable[[Dataset], list[Edge]],
    measure: Callable[[Dataset], list[Any]] | None,
    resamples: int,
    seed: int,
    checkpoint: Checkpoint,
) -> tuple[dict[Edge, float], Halves | None]:
    """Each edge's share of the resamples, and the measures of random halves.

    Each resample is a task. Data too large for one are first cut to a random part.

    The errors come from random halves, which vary about the whole as it does about the truth. Repeated rows
    would double the noise, and bring false edges that make a strength's error several times too large.
    """

    def replicate(local: Dataset, number: int) -> Outcome:
        graph = search(_resampled(local, keys.stream(seed, "bootstrap", number), _with_replacement))
        if measure is None or number >= _MOST_HALVES:
            return graph, None
        return graph, measure(_resampled(local, keys.stream(seed, "half", number), _half))

    share = TASK_CODES / max(len(data.domain), ROW_OVERHEAD) / data.census.rows
    sample = data.part([share, 1 - share], 0, keys.stream(seed, "stability")) if share < 1 else data.view()
    outcomes: list[Outcome] = []
    log.info("Bootstrap: searching %d resamples", resamples)
    with sample:
        for first in range(0, resamples, _PER_JOB):
            numbers = range(first, min(first + _PER_JOB, resamples))
            log.info("  resamples %d to %d", first + 1, numbers.stop)
            outcomes += checkpoint.once(f"resamples from {first}", partial(sample.tasks, replicate, numbers))
            progress.counted(numbers.stop, resamples)
    kept = Counter((a, b) for graph, _ in outcomes for a, b in graph)
    measures = [own for _, own in outcomes if own is not None]
    halves = Halves(measures, min(1, share) ** 0.5) if len(measures) > 1 else None
    return {edge: times / resamples for edge, times in sorted(kept.items())}, halves


def _with_replacement(random: np.random.Generator, counts: np.ndarray) -> np.ndarray:
    return random.multinomial(counts.sum(), counts / counts.sum())


def _half(random: np.random.Generator, counts: np.ndarray) -> np.ndarray:
    if counts.sum() < _MOST_DEALT:
        return random.multivariate_hypergeometric(counts, (counts.sum() + 1) // 2)
    return random.binomial(counts, 0.5)


def _resampled(
    data: Dataset, salt: np.uint64, draw: Callable[[np.random.Generator, np.ndarray], np.ndarray]
) -> Dataset:
    """Respondents, or whole clusters, as often as `draw` takes them."""
    cases = Cases.concatenate(data.stored.sum(lambda block: [block])).collapsed()
    random = np.random.default_rng(int(salt))
    if data.sampling.clustered:
        times = draw(random, np.ones(data.clusters, np.int64))
        count = cases.count * times[np.unique(cases.cluster, return_inverse=True)[1]]
    else:
        count = draw(random, cases.count)
    rows = data.stored.engine.distribute([replace(cases, count=count)])
    return Dataset.of(data.domain, rows, len(cases), data.zeros, data.sampling)
