"""How often a search keeps each edge, over resamples of the data."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from loglin_spark.checkpoint import Checkpoint
from loglin_spark.estimate.dataset import ROW_OVERHEAD, Dataset
from loglin_spark.progress import log
from loglin_spark.select.stepwise import TASK_SAMPLE_CODES
from loglin_spark.table import keys
from loglin_spark.table.cases import Cases
from loglin_spark.table.terms import Edge

_PER_JOB = 16
"""Resamples between two saves to the checkpoint."""


def stability(
    data: Dataset, search: Callable[[Dataset], list[Edge]], resamples: int, seed: int, checkpoint: Checkpoint
) -> dict[Edge, float]:
    """Each resample is a task. Data too large for one are first cut to a random part."""

    def replicate(local: Dataset, number: int) -> list[Edge]:
        return search(_resampled(local, keys.stream(seed, "bootstrap", number)))

    share = TASK_SAMPLE_CODES / max(len(data.domain), ROW_OVERHEAD) / data.census.rows
    sample = data.part([share, 1 - share], 0, keys.stream(seed, "stability")) if share < 1 else data.view()
    kept: Counter[Edge] = Counter()
    with sample:
        for first in range(0, resamples, _PER_JOB):
            numbers = range(first, min(first + _PER_JOB, resamples))
            log.info("Bootstrap: resamples %d to %d of %d", first + 1, numbers.stop, resamples)
            graphs = checkpoint.once(f"bootstrap from {first}", partial(sample.tasks, replicate, numbers))
            kept.update((a, b) for graph in graphs for a, b in graph)
    return {edge: times / resamples for edge, times in sorted(kept.items())}


def _resampled(data: Dataset, salt: np.uint64) -> Dataset:
    """As many respondents, or whole clusters, drawn with replacement."""
    cases = Cases.concatenate(data.held.sum(lambda block: [block])).collapsed()
    random = np.random.default_rng(int(salt))
    if data.sampling.clustered:
        times = random.multinomial(data.clusters, np.full(data.clusters, 1 / data.clusters))
        count = cases.count * times[np.unique(cases.cluster, return_inverse=True)[1]]
    else:
        count = random.multinomial(data.cases, cases.count / data.cases)
    rows = data.held.engine.distribute([replace(cases, count=count)])
    return Dataset.of(data.domain, rows, len(cases), data.zeros, data.sampling)
