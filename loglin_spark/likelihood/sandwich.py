"""J, the variance of the score, for the sandwich H⁻¹ J H⁻¹."""

from typing import NamedTuple

import numpy as np

from loglin_spark.likelihood.curvature import square_starts
from loglin_spark.table import lookup
from loglin_spark.table.cases import changes
from loglin_spark.table.compiled import kernel
from loglin_spark.table.design import Design
from loglin_spark.table.gram import Gram, unpack
from loglin_spark.table.lookup import Tables, locate
from loglin_spark.table.samples import Sample, Strata


class Grouping(NamedTuple):
    """Adds Σ weight · g gᵀ to J, where g is the score of the run of rows from each of `starts`."""

    starts: np.ndarray
    weights: np.ndarray


def groupings(block: Sample, clustered: bool) -> list[Grouping]:
    """The sums of outer products that make up J.

    A stratum that stands for f respondents gives them all the same controls. Its cell's c strata show how
    much the controls matter: with their scores' sample covariance S, J gains c f (f − 1) S.
    """
    if clustered:
        starts = np.flatnonzero(changes(block.key))
        return [Grouping(starts * block.width, np.ones(len(starts)))]
    each = np.arange(len(block)) * block.width
    once = 1 / np.maximum(block.frequency, 1)
    if not isinstance(block, Strata) or (block.frequency <= 1).all():
        return [Grouping(each, once)]
    firsts = np.flatnonzero(changes(block.origin))
    copies = np.diff(firsts, append=len(block))
    excess = (1 - once[firsts]) / np.maximum(copies - 1, 1)
    return [
        Grouping(each, once + np.repeat(copies * excess, copies)),
        Grouping(firsts * block.width, -excess),
    ]


class Meat(NamedTuple):
    """Part of J. A cluster that fills whole blocks may go on in others, so its score is kept by name."""

    packed: np.ndarray | None
    open_scores: dict[int, np.ndarray]

    def matrix(self) -> np.ndarray:
        scores = np.array(list(self.open_scores.values()))
        closed = 0 if self.packed is None else unpack(self.packed)
        return closed + scores.T @ scores if len(scores) else np.asarray(closed)


def is_one_cluster(block: Sample, clustered: bool) -> bool:
    return clustered and block.key[0] == block.key[-1]


def meat_of(
    block: Sample, design: Design, residual: np.ndarray, clustered: bool, centre: np.ndarray | None = None
) -> Meat:
    """J for the score Σ residual · (m(x) − centre)."""
    if is_one_cluster(block, clustered):
        score = design.totals(block.cells, residual) - (0 if centre is None else residual.sum() * centre)
        return Meat(None, {int(block.key[0]): score})
    gram = Gram(design.size)
    for starts, weights in groupings(block, clustered):
        gram.add_groups(design, block.cells, residual, starts, weights, centre)
    return Meat(gram.packed(), {})


def projected_meat(block: Sample, changes_in_eta: np.ndarray, residual: np.ndarray, clustered: bool) -> Meat:
    """Vᵀ J V, given M V: the sandwich for a few parameters of a model too large for J itself."""
    scores = changes_in_eta * residual[:, None]
    return grouped_meat(block, scores.reshape(len(block), block.width, -1).sum(axis=1), clustered)


def grouped_meat(block: Sample, scores: np.ndarray, clustered: bool) -> Meat:
    """J from each unit's score."""
    if is_one_cluster(block, clustered):
        return Meat(None, {int(block.key[0]): scores.sum(axis=0)})
    gram = Gram(scores.shape[1])
    for starts, weights in groupings(block, clustered):
        gram.add_dense(np.add.reduceat(scores, starts // block.width), weights)
    return Meat(gram.packed(), {})


def meat_by_table(block: Sample, tables: Tables, residual: np.ndarray, clustered: bool) -> np.ndarray:
    """J for the indicators of each table's cells, laid out as `Curvature.by_table` does."""
    squares = np.zeros(square_starts(tables)[-1])
    for starts, weights in groupings(block, clustered):
        bounds = np.append(starts, len(block.cells))
        _add_squares(
            tables, square_starts(tables), lookup.by_column(block.cells), residual, bounds, weights, squares
        )
    return squares


@kernel
def _add_squares(
    tables: Tables,
    starts: np.ndarray,
    columns: np.ndarray,
    residual: np.ndarray,
    bounds: np.ndarray,
    weights: np.ndarray,
    squares: np.ndarray,
) -> None:
    slots = np.empty(columns.shape[1], np.uint32)
    for table in range(len(starts) - 1):
        size = tables.starts[table + 1] - tables.starts[table]
        square = squares[starts[table] : starts[table + 1]].reshape(size, size)
        locate(tables, table, columns, 0, slots)
        score, seen_in, touched = np.zeros(size), np.full(size, -1), np.empty(size + 1, np.uint32)
        for group in range(len(weights)):
            count = 0
            for row in range(bounds[group], bounds[group + 1]):
                touched[count] = slots[row]
                count += seen_in[slots[row]] != group
                seen_in[slots[row]] = group
                score[slots[row]] += residual[row]
            for a in range(count):
                for b in range(count):
                    square[touched[a], touched[b]] += weights[group] * score[touched[a]] * score[touched[b]]
            for a in range(count):
                score[touched[a]] = 0
