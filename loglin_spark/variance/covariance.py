"""The covariance of the estimates, whole or through the coordinates of a prior."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from loglin_spark.penalty.prior import Prior


@dataclass(frozen=True)
class Covariance:
    """The covariance of the parameters at the ascending positions `known`."""

    known: np.ndarray
    matrix: np.ndarray

    @classmethod
    def full(cls, matrix: np.ndarray) -> "Covariance":
        return cls(np.arange(len(matrix)), matrix)

    def block(self, positions: np.ndarray) -> np.ndarray | None:
        if not np.isin(positions, self.known).all():
            return None
        places = np.searchsorted(self.known, positions)
        return self.matrix[np.ix_(places, places)]

    def mapped(self, positions: np.ndarray, matrix: np.ndarray) -> np.ndarray | None:
        """The covariance of `matrix` times the parameters at these positions."""
        block = self.block(positions)
        return None if block is None else matrix @ block @ matrix.T

    def without_first(self) -> "Covariance":
        """With the parameter at position 0 taken out of the design."""
        first = int(len(self.known) > 0 and self.known[0] == 0)
        return Covariance(self.known[first:] - 1, self.matrix[first:, first:])


@dataclass(frozen=True)
class Factored(Covariance):
    """The covariance of λ = B β, with B the `loading`.

    `matrix` is that of the `joint` coordinates. Each of the others is independent, with its variance in
    `alone`.
    """

    loading: sparse.csr_matrix
    joint: np.ndarray
    alone: np.ndarray

    def among(self, coordinates: np.ndarray) -> np.ndarray:
        """The covariance of some of β."""
        inside = np.flatnonzero(np.isin(coordinates, self.joint))
        places = np.searchsorted(self.joint, coordinates[inside])
        square = np.diag(self.alone[coordinates])
        square[np.ix_(inside, inside)] = self.matrix[np.ix_(places, places)]
        return square

    def block(self, positions: np.ndarray) -> np.ndarray | None:
        return self.mapped(positions, sparse.identity(len(positions), format="csr"))

    def mapped(self, positions: np.ndarray, matrix: Any) -> np.ndarray | None:
        if len(self.known) < self.loading.shape[0] and not np.isin(positions, self.known).all():
            return None
        rows = self.loading[positions]
        used = np.unique(rows.indices)
        weights = matrix @ rows[:, used]
        weights = weights.toarray() if sparse.issparse(weights) else weights
        inside = np.isin(used, self.joint)
        places = np.searchsorted(self.joint, used[inside])
        together = weights[:, inside] @ self.matrix[np.ix_(places, places)] @ weights[:, inside].T
        return together + (weights[:, ~inside] * self.alone[used[~inside]]) @ weights[:, ~inside].T

    def without_first(self) -> "Factored":
        return replace(self, known=self.known[self.known > 0] - 1, loading=self.loading[1:])


@dataclass(frozen=True)
class Shrunk:
    """A fit in the coordinates of a prior: β, and the covariance that it would have if the model held exactly
    and the sample were simple but smaller. Tests need that to tell the prior's part from the data's."""

    prior: Prior
    beta: np.ndarray
    posterior: Factored | None = None
