"""What a fit returns."""

from dataclasses import dataclass

import numpy as np

from loglin_spark.estimate.facts import FitFacts
from loglin_spark.estimate.penalty import Penalty
from loglin_spark.table.design import Design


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

    def without_first(self) -> "Covariance":
        """With the parameter at position 0 taken out of the design."""
        first = int(len(self.known) > 0 and self.known[0] == 0)
        return Covariance(self.known[first:] - 1, self.matrix[first:, first:])


@dataclass(frozen=True)
class Estimate:
    """`design` has no intercept. `penalty` is the one that was used, for fits to further imputations."""

    design: Design
    theta: np.ndarray
    covariance: Covariance | None
    intercept: float | None = None
    intercept_error: float | None = None
    facts: FitFacts = FitFacts()
    warnings: tuple[str, ...] = ()
    penalty: Penalty | None = None
