"""Sums of outer products of design rows, the costly part of every Hessian and sandwich."""

import numpy as np
from scipy.linalg import blas, lapack

from loglin_spark.table.compiled import kernel
from loglin_spark.table.design import Design, add_rows

_SPARSE_BELOW = 0.17
"""The share of non-zeros under which the sparse kernel beats BLAS."""


class Gram:
    """Accumulates Σ weight · v vᵀ in the upper triangle."""

    def __init__(self, size: int) -> None:
        self.upper = np.zeros((size, size))

    def add_dense(self, rows: np.ndarray, weights: np.ndarray) -> None:
        """`weights` must all have one sign."""
        if not rows.size:
            return
        if np.count_nonzero(rows[:: max(1, len(rows) // 32)]) < _SPARSE_BELOW * rows[:32].size:
            _add_sparse(*_compress(rows), np.array(weights, float), self.upper)
            return
        sign = -1.0 if weights.min() < 0 else 1.0
        scaled = rows * np.sqrt(np.abs(weights))[:, None]
        blas.dsyrk(sign, scaled.T, beta=1.0, c=self.upper.T, lower=1, overwrite_c=1)

    def add_columns(self, columns: np.ndarray) -> None:
        """v is each column, of weight 1.

        NumPy's product releases the interpreter lock, which SciPy's keeps.
        """
        self.upper += columns @ columns.T

    def add_cells(self, design: Design, cells: np.ndarray, weights: np.ndarray) -> None:
        """v = m(x), for each cell."""
        for rows in design.chunks(len(cells)):
            _add_sparse(*_indicators(design.active(cells[rows])), np.array(weights[rows], float), self.upper)

    def add_contrasts(self, design: Design, cells: np.ndarray, weights: np.ndarray) -> None:
        """v = m(control) − m(case). `weights` has a row for each stratum and a column for each control."""
        width = weights.shape[1] + 1
        for rows in design.chunks(len(cells), width):
            part = np.array(weights[rows.start // width : rows.stop // width], float).ravel()
            _add_sparse(*_contrasts(design.active(cells[rows]), width), part, self.upper)

    def add_groups(
        self,
        design: Design,
        cells: np.ndarray,
        amounts: np.ndarray,
        starts: np.ndarray,
        weights: np.ndarray,
        centre: np.ndarray | None = None,
    ) -> None:
        """v = Σ amount · (m(x) − centre), over each run of rows that begins at one of `starts`."""
        bounds = np.append(starts, len(cells))
        step = max(256, min(2048, 2**23 // max(1, design.size)))
        for first in range(0, len(starts), step):
            part = bounds[first : first + step + 1]
            owners = np.repeat(np.arange(len(part) - 1), np.diff(part))
            sums = np.zeros((len(part) - 1, design.size))
            own_cells, own_amounts = cells[part[0] : part[-1]], np.array(amounts[part[0] : part[-1]], float)
            for rows in design.chunks(len(owners)):
                add_rows(design.active(own_cells[rows]), own_amounts[rows], owners[rows], sums)
            if centre is not None:
                sums -= np.outer(np.bincount(owners, own_amounts, len(sums)), centre)
            self.add_dense(sums, weights[first : first + step])

    def packed(self) -> np.ndarray:
        """The triangle alone: half the bytes, and sums of these are sums of the matrices."""
        return lapack.dtrttp(self.upper.T, uplo="L")[0] if len(self.upper) else np.zeros(0)


def unpack(packed: np.ndarray) -> np.ndarray:
    size = int((2 * len(packed)) ** 0.5)
    return symmetric(lapack.dtpttr(size, packed, uplo="L")[0].T) if size else np.zeros((0, 0))


@kernel
def symmetric(upper: np.ndarray) -> np.ndarray:
    """Copy the upper triangle onto the lower, in place."""
    for start in range(0, len(upper), 32):
        for row in range(start, len(upper)):
            for column in range(start, min(start + 32, row)):
                upper[row, column] = upper[column, row]
    return upper


Sparse = tuple[np.ndarray, np.ndarray, np.ndarray]


@kernel
def _compress(rows: np.ndarray) -> Sparse:
    starts = np.zeros(len(rows) + 1, np.int64)
    columns = np.empty(np.count_nonzero(rows) + 1, np.uint32)
    values = np.empty(len(columns))
    filled = 0
    for row in range(len(rows)):
        for column in range(rows.shape[1]):
            columns[filled], values[filled] = column, rows[row, column]
            filled += rows[row, column] != 0
        starts[row + 1] = filled
    return starts, columns[:filled], values[:filled]


@kernel
def _indicators(active: np.ndarray) -> Sparse:
    starts = np.zeros(len(active) + 1, np.int64)
    columns = np.empty(active.size + 1, np.uint32)
    filled = 0
    for row in range(len(active)):
        for parameter in active[row]:
            columns[filled] = parameter
            filled += parameter >= 0
        starts[row + 1] = filled
    return starts, columns[:filled], np.ones(filled, np.int8)


@kernel
def _contrasts(active: np.ndarray, width: int) -> Sparse:
    starts = np.zeros(len(active) // width * (width - 1) + 1, np.int64)
    columns = np.empty(2 * active.size + 2, np.uint32)
    values = np.empty(len(columns), np.int8)
    filled = pair = 0
    for case in range(0, len(active), width):
        for control in range(case + 1, case + width):
            for term in range(active.shape[1]):
                own, other = active[case, term], active[control, term]
                sign = 1 if other > own else -1
                columns[filled], values[filled] = min(own, other), -sign
                filled += (own != other) & (min(own, other) >= 0)
                columns[filled], values[filled] = max(own, other), sign
                filled += own != other
            pair += 1
            starts[pair] = filled
    return starts, columns[:filled], values[:filled]


@kernel
def _add_sparse(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, weights: np.ndarray, upper: np.ndarray
) -> None:
    """Columns ascend within a row. A band of `upper` is finished at a time, so that it stays in cache."""
    size = len(upper)
    band = max(8, 2**16 // max(1, size))
    cursors = starts[:-1].copy()
    for limit in range(band, size + band, band):
        for row in range(len(weights)):
            if weights[row] == 0:
                continue
            first, stop = np.uint64(cursors[row]), np.uint64(starts[row + 1])
            while first < stop and columns[first] < limit:
                target = upper[columns[first]]
                scale = weights[row] * values[first]
                for second in range(first, stop):
                    target[columns[second]] += scale * values[second]
                first += np.uint64(1)
            cursors[row] = first
