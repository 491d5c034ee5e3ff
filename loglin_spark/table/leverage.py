"""Samples of rows that keep nearly all of their information, by taking rare combinations more often."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from loglin_spark.table.coordinates import reference_coded
from loglin_spark.table.design import Design
from loglin_spark.table.terms import Term, generators


@dataclass(frozen=True)
class Leverage:
    """A row's leverage is about the sum, over a model's margins, of 1 / the count in the row's cell.

    Here it is scaled to average 1 over the cases.
    """

    design: Design
    theta: np.ndarray
    constant: float

    @classmethod
    def of(cls, design: Design, margins: Mapping[Term, np.ndarray]) -> "Leverage":
        design = design.with_intercept(False)
        tables = {term: 1 / (margins[term] + 1) for term in generators(design.terms)}
        mean = sum(np.average(table, weights=margins[term]) for term, table in tables.items())
        return cls(design, *reference_coded(design, {term: table / mean for term, table in tables.items()}))

    def chances(self, cells: np.ndarray, share: float | np.ndarray) -> np.ndarray:
        """Each row's chance of being in a sample of about this `share` of the rows."""
        if np.min(share) >= 1:
            return np.ones(len(cells))
        return np.minimum(1, share * (self.design.log_rates(self.theta, cells) + self.constant))
