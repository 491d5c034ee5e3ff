"""H and J of a thinned sample, by a count sketch (Clarkson and Woodruff).

Both are sums of g gᵀ. Each g gets a random sign and is added into one of R buckets, and only the buckets are
squared. In any direction, however rare, that is off by about √(2 / R).
"""

from dataclasses import dataclass

import numpy as np

from loglin_spark.likelihood.curvature import Contrasts
from loglin_spark.table import keys, lookup
from loglin_spark.table.compiled import kernel
from loglin_spark.table.design import Design
from loglin_spark.table.gram import Gram
from loglin_spark.table.lookup import Tables, locate
from loglin_spark.table.samples import Sample

_FEWEST_BUCKETS, _BUCKETS_PER_PARAMETER = 120_000, 20


@dataclass(frozen=True)
class Sketch:
    design: Design
    cases: int

    @property
    def buckets(self) -> int:
        return max(_FEWEST_BUCKETS, _BUCKETS_PER_PARAMETER * self.design.size)

    @property
    def inflation(self) -> float:
        """Of the inverse, by the noise in H, as in any regression."""
        return 1 / (1 - self.design.size / self.buckets)

    def information(self, block: Sample, curvature: Contrasts, band: range) -> np.ndarray:
        """A stratum gives one random contrast of its rows or, if it touches a rare cell, a whole basis."""
        assert block.rare is not None
        sums, signs = self._zeros(block), _signs(block)
        for units, whole in (np.flatnonzero(~block.rare), False), (np.flatnonzero(block.rare), True):
            if len(units):
                own = curvature.of_units(units, np.ones(len(units)))
                picks = np.eye(block.width) if whole else [1.0]
                amounts = np.stack([own.sketch(signs[units] * pick) for pick in picks], axis=1)
                _add(self.design.cell_tables, lookup.by_column(block.cells_of(units)), amounts, sums)
        return self._squared(sums, band)

    def meat(self, block: Sample, residual: np.ndarray, band: range) -> np.ndarray:
        """For strata that are one respondent each."""
        assert block.stands_for is not None
        sums, factors = self._zeros(block), _signs(block)[:, 0] / np.sqrt(block.stands_for)
        amounts = residual.reshape(len(block), 1, -1) * factors[:, None, None]
        _add(self.design.cell_tables, lookup.by_column(block.cells), amounts, sums)
        # A sandwich feels the noise in H three times over, and has H itself twice.
        return self._squared(sums, band) / self.inflation

    def _zeros(self, block: Sample) -> np.ndarray:
        share = float(block.frequency @ block.stands_for) / self.cases
        return np.zeros((self.design.cell_tables.starts[-1], int(self.buckets * share) + block.width))

    def _squared(self, sums: np.ndarray, band: range) -> np.ndarray:
        gram = Gram(self.design.size, band)
        gram.add_columns(sums[self.design.parameter_cells].astype(np.float32))
        return gram.packed()


def _signs(block: Sample) -> np.ndarray:
    rows = keys.combine(block.key.repeat(block.width), keys.cell_keys(block.cells))
    rows = keys.combine(rows, np.arange(len(rows)) % block.width)
    return np.where(rows & np.uint64(1), 1.0, -1.0).reshape(len(block), -1)


@kernel
def _add(tables: Tables, columns: np.ndarray, amounts: np.ndarray, sums: np.ndarray) -> None:
    """`amounts` has, for each stratum, some vectors over its rows. They go to the buckets in turn."""
    strata, vectors, width = amounts.shape
    slots = np.empty(columns.shape[1], np.uint32)
    for table in range(len(tables.starts) - 1):
        locate(tables, table, columns, 0, slots)
        own, bucket = sums[tables.starts[table] :], np.uint32(0)
        for stratum in range(strata):
            rows = slots[stratum * width :]
            for vector in range(vectors):
                for row in range(width):
                    own[rows[row], bucket] += amounts[stratum, vector, row]
                bucket = np.uint32(bucket + 1 if bucket + 1 < sums.shape[1] else 0)
