"""Sampling rows so that rare combinations of answers are all kept, and common ones seldom."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from loglin_spark.table import lookup
from loglin_spark.table.compiled import kernel
from loglin_spark.table.lookup import CHUNK, Tables, locate
from loglin_spark.table.terms import Term


@dataclass(frozen=True)
class Rarity:
    """The number of cases in each cell of some terms' margins."""

    tables: Tables
    counts: np.ndarray

    @classmethod
    def of(cls, terms: Sequence[Term], margins: Sequence[np.ndarray], sizes: Sequence[int]) -> "Rarity":
        # Rounding keeps the order of a sum from flipping a draw.
        return cls(Tables.over(terms, sizes), np.concatenate([m.ravel() for m in margins]).round(2).clip(1))

    def fewest(self, cells: np.ndarray) -> np.ndarray:
        """For each row, the count of the rarest cell that it lies in."""
        return _fewest(self.tables, self.counts, lookup.by_column(cells))

    def quota(self, wanted: float, budget: float, free_from: float) -> float:
        """The cases that each cell may keep: those `wanted`, or fewer if they could pass the `budget`.

        A cell's cases cost nothing where a plain sample of one in `free_from` would have kept them.
        """

        def excess(quota: float) -> float:
            return float((np.minimum(self.counts, quota) - self.counts / free_from).clip(0).sum()) - budget

        from scipy.optimize import brentq  # Here, since executors load this file and never need it.

        return wanted if excess(wanted) <= 0 else round(brentq(excess, 0, wanted), 1)


@kernel
def _fewest(tables: Tables, counts: np.ndarray, columns: np.ndarray) -> np.ndarray:
    fewest = np.full(columns.shape[1], np.inf)
    buffer = np.empty(CHUNK, np.uint32)
    for start in range(0, len(fewest), CHUNK):
        part = fewest[start : start + CHUNK]
        slots = buffer[: len(part)]
        for table in range(len(tables.starts) - 1):
            locate(tables, table, columns, start, slots)
            entries = counts[tables.starts[table] :]
            for row in range(len(part)):
                part[row] = min(part[row], entries[slots[row]])
    return fewest
