"""A sample of the strata that gives the Hessian, and so the errors, to within a percent or two.

Strata that touch a rare cell of the model's margins are all kept. Of the others, a share stands for the rest.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from loglin_spark.estimate.dataset import Dataset
from loglin_spark.estimate.sampling import Drawn
from loglin_spark.table.design import Design
from loglin_spark.table.rarity import Rarity
from loglin_spark.table.samples import Sample

FEWEST_STRATA, _STRATA_PER_PARAMETER = 150_000, 100
"""The plain sample. The inverse of its Hessian is too large by the parameters over the strata."""
_CASES_IN_A_CELL, _BUDGET = 2000, 2_000_000
"""What a cell of a margin keeps, and at most what all cells do together."""
_RARE = 500
"""The cases in a stratum's rarest cell under which a random contrast of its rows is too rough."""


@contextmanager
def thinned(data: Dataset, drawn: Drawn, design: Design) -> Iterator[Drawn]:
    """`drawn` itself, if it is small or is not made of strata that each stand alone."""
    strata = max(FEWEST_STRATA, _STRATA_PER_PARAMETER * design.size)
    if data.census.rows <= strata or drawn.log_pi is not None or drawn.likelihood.has_intercept:
        yield drawn
        return
    rarity, every = data.rarity(design.terms), data.cases / strata
    quota = max(1.0, rarity.quota(_CASES_IN_A_CELL, _BUDGET, every))
    with drawn.blocks.map(partial(_kept, rarity, quota, every)).keep() as blocks:
        yield replace(drawn, blocks=blocks, rows=blocks.sum(lambda block: len(block.cells)), thinned=True)


def for_errors(data: Dataset, drawn: Drawn, few: Drawn) -> Drawn:
    """The score of a cluster, a stratum of the survey or a replicate needs all of its cases.

    A composite likelihood's scores have tails too heavy for a sample.
    """
    sampling = data.sampling
    whole = sampling.clustered or sampling.stratified or sampling.replicates or drawn.likelihood.composite
    return drawn if whole else few


def _kept(rarity: Rarity, quota: float, every: float, block: Sample) -> list[Sample]:
    fewest = rarity.fewest(block.cells).reshape(len(block), -1).min(axis=1)
    # Strata that share a cell are kept together, since their spread is part of the variance.
    fewest[block.frequency > 1] = 0
    one_in = (fewest / quota).clip(1, every)
    units = np.flatnonzero(block.lottery(np.uint64(4)) * one_in < 1)
    block = replace(block, weight=block.weight * one_in, stands_for=one_in, rare=fewest < _RARE)
    return [block.take(units)] if len(units) else []
