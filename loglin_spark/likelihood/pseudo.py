"""Each answer's distribution given a respondent's others, and Besag's pseudo-likelihood, their product.

It is `ncc` with every change of one answer as a control, so it needs no draws. That makes it quick enough to
fit again and again, and a good pilot. It says little of cells far from any case, so it is never the last fit.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from loglin_spark.distribution.gibbs import centred, conditional_tables
from loglin_spark.table import lookup
from loglin_spark.table.cases import Cases
from loglin_spark.table.compiled import kernel
from loglin_spark.table.design import Design
from loglin_spark.table.lookup import Tables

_ROWS = 512
_TINY, _NEARLY_TINY = 1e-200, 1e-100


class ConditionalSums(NamedTuple):
    """A block's log-likelihood and, where they were wanted, its residuals by table and its probabilities."""

    value: float
    totals: np.ndarray
    chances: np.ndarray


@dataclass(frozen=True)
class PseudoLikelihood:
    """½ Σ cases Σ variables log P(answer | the others). The half undoes counting each edge from both ends."""

    design: Design

    def odds(self, theta: np.ndarray) -> np.ndarray:
        fold = conditional_tables(self.design).fold
        return np.exp(centred(fold.tables, np.array(self.design.sizes), fold.values(theta)))

    def sums(self, odds: np.ndarray, cases: Cases, score: bool, keep: bool) -> ConditionalSums:
        (fold, first), sizes = conditional_tables(self.design), np.array(self.design.sizes)
        totals, chances = np.zeros(len(odds) * score), np.empty((sizes.sum(), len(cases) * keep))
        room = np.empty((np.diff(first).max(), _ROWS), np.uint32), np.empty((sizes.max(), _ROWS))
        value = _conditionals(
            fold.tables, first, sizes, odds, lookup.by_column(cases.cells), cases.mass, totals, chances, *room
        )
        return ConditionalSums(value, totals, chances)

    def derivatives(self, value: float, totals: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the score, from the sums over all blocks."""
        return value / 2, conditional_tables(self.design).fold.transposed(totals, self.design.size) / 2


@kernel
def _conditionals(
    tables: Tables,
    first: np.ndarray,
    sizes: np.ndarray,
    odds: np.ndarray,
    columns: np.ndarray,
    mass: np.ndarray,
    totals: np.ndarray,
    kept: np.ndarray,
    slots: np.ndarray,
    chances: np.ndarray,
) -> float:
    """The log-likelihood. Residuals are added to `totals`, and probabilities go to `kept`, unless empty."""
    sums = np.empty(_ROWS)
    # A case's probabilities are multiplied until they near underflow, which saves most of the logarithms.
    products, value, place = np.empty(len(mass)), 0.0, 0
    products[:] = 1.0
    for variable, levels in enumerate(sizes):
        for start in range(0, len(mass), _ROWS):
            weights = mass[start : start + _ROWS]
            rows, answers = len(weights), columns[variable, start : start + _ROWS]
            chances[:levels] = 1.0
            for table in range(first[variable], first[variable + 1]):
                own = slots[table - first[variable]]
                own[:] = 0
                for axis in range(tables.axes[table], tables.axes[table + 1] - 1):
                    column = columns[tables.variables[axis], start : start + rows]
                    stride = np.uint32(tables.strides[axis])
                    for row in range(rows):
                        own[row] += np.uint32(column[row]) * stride
                for level in range(levels):
                    entries, product = odds[tables.starts[table] + level :], chances[level]
                    for row in range(rows):
                        product[row] *= entries[own[row]]
            sums[:] = _TINY
            for level in range(levels):
                for row in range(rows):
                    sums[row] += chances[level, row]
            for row in range(rows):
                sums[row] = 1 / sums[row]
            so_far = products[start : start + _ROWS]
            for row in range(rows):
                so_far[row] *= chances[answers[row], row] * sums[row] + _TINY
                if so_far[row] < _NEARLY_TINY:
                    value += weights[row] * np.log(so_far[row])
                    so_far[row] = 1.0
            for level in range(levels):
                product = chances[level]
                if kept.size:
                    for row in range(rows):
                        kept[place + level, start + row] = product[row] * sums[row]
                if not totals.size:
                    continue
                for row in range(rows):
                    product[row] = weights[row] * ((answers[row] == level) - product[row] * sums[row])
                for table in range(first[variable], first[variable + 1]):
                    entries, own = totals[tables.starts[table] + level :], slots[table - first[variable]]
                    for row in range(rows):
                        entries[own[row]] += product[row]
        place += levels
    for row in range(len(mass)):
        value += mass[row] * np.log(products[row])
    return value
