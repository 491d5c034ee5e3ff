"""A sample of the strata that gives the Hessian, and so the errors, to within a percent or two."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from loglin_spark.estimate.dataset import Dataset
from loglin_spark.estimate.sampling import Drawn
from loglin_spark.table.design import Design
from loglin_spark.table.rarity import Rarity
from loglin_spark.table.samples import Sample


class Density(NamedTuple):
    """Rows of cases and controls: in a plain sample, in each cell of a margin, and in all those cells."""

    plain: int
    in_a_cell: int
    budget: int


FOR_ERRORS = Density(400_000, 10_000, 8_000_000)
FOR_STEERING = Density(150_000, 2_000, 2_000_000)
WORTH_THINNING = 1_200_000
"""Rows of cases and controls."""


@contextmanager
def thinned(data: Dataset, drawn: Drawn, design: Design) -> Iterator[Drawn]:
    """For errors. `drawn` itself, if it is small or is not made of strata that each stand alone."""
    if drawn.rows < WORTH_THINNING or drawn.log_pi is not None or drawn.likelihood.has_intercept:
        yield drawn
        return
    few = thinner(data, drawn, drawn, design, FOR_ERRORS)
    with few.blocks.keep() as blocks:
        yield replace(few, blocks=blocks, rows=blocks.sum(lambda block: len(block.cells)))


def thinner(data: Dataset, whole: Drawn, some: Drawn, design: Design, density: Density) -> Drawn:
    """Fewer of `some`, which is `whole` or a denser sample of it. Its `rows` are left as they were."""
    rarity, width = data.rarity(design.with_intercept(False).terms), whole.rows / data.cases
    every = whole.rows / density.plain
    quota = rarity.quota(density.in_a_cell / width, density.budget / width, every)
    return replace(some, blocks=some.blocks.map(lambda block: _kept(block, rarity, max(quota, 1), every)))


def by_unit_alone(data: Dataset) -> bool:
    """Whether the score's variance is a sum over single strata, as it is with no design but weights."""
    return not (data.sampling.clustered or data.sampling.stratified or data.sampling.replicates)


def _kept(block: Sample, rarity: Rarity, quota: float, every: float) -> list[Sample]:
    one_in = (rarity.fewest(block.cells).reshape(len(block), -1).min(axis=1) / quota).clip(1, every)
    # Strata that share a cell are kept together, since their spread is part of the variance.
    one_in[block.frequency > 1] = 1
    before = 1 if block.stands_for is None else block.stands_for
    one_in = np.maximum(one_in, before)
    units = np.flatnonzero(block.lottery(np.uint64(4)) * one_in < 1)
    block = replace(block, weight=block.weight * one_in / before, stands_for=one_in)
    return [block.take(units)] if len(units) else []
