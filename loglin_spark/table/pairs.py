"""The counts of all pairs of levels, as one square matrix."""

import numpy as np

from loglin_spark.table.design import main_effects
from loglin_spark.table.gram import Gram, unpack


def pair_sums(sizes: tuple[int, ...], cells: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """A block's part of what `pair_counts` needs."""
    design = main_effects(sizes).with_intercept()
    gram = Gram(design.size)
    gram.add_cells(design, cells, mass)
    return gram.packed()


def pair_counts(sizes: tuple[int, ...], sums: np.ndarray) -> np.ndarray:
    """The count of each pair of levels. A reference level's indicator is 1 less those of the other levels."""
    firsts = 1 + np.cumsum((0, *sizes[:-1])) - np.arange(len(sizes))

    def with_references(rows: np.ndarray) -> np.ndarray:
        others = np.split(rows, firsts)[1:]
        return np.vstack([part for own in others for part in (rows[0] - own.sum(axis=0), own)])

    return with_references(with_references(unpack(sums)).T).round(6).clip(0)
