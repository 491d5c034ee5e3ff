"""A penalty that differs by parameter, in coordinates where that is all it needs to be."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from loglin_spark.table.coordinates import Coordinates

_ARRAYS = ("variances", "start", "curvature", "information")


@dataclass(frozen=True, eq=False)
class Prior:
    """Independent normal priors on the coordinates β, and what learning them showed of each.

    `start` is an estimate. `curvature` is about the Hessian's diagonal for one case, and `information` what
    is left of that when the other coordinates are fitted too. `dispersion` is the mean design effect.
    """

    coordinates: Coordinates
    variances: np.ndarray
    start: np.ndarray
    curvature: np.ndarray
    information: np.ndarray
    dispersion: float = 1.0

    def with_intercept(self, start: float) -> "Prior":
        first = {"variances": np.inf, "start": start, "curvature": 1.0, "information": 1.0}
        arrays: dict[str, Any] = {
            name: np.append(value, getattr(self, name)) for name, value in first.items()
        }
        return replace(self, coordinates=self.coordinates.with_intercept(), **arrays)

    @property
    def typical_ridge(self) -> float:
        """One number to stand for all: the median ρ of the interactions' coordinates, if there are any."""
        variances = self.variances[self.coordinates.orders >= min(2, self.coordinates.orders.max())]
        return float(f"{self.dispersion / (2 * np.median(variances)):.2g}")

    def as_json(self) -> dict[str, Any]:
        return {
            "scores": [scores.tolist() for scores in self.coordinates.scores],
            "picks": [[term, picked.tolist()] for term, picked in self.coordinates.picks.items()],
            "dispersion": self.dispersion,
        } | {name: getattr(self, name).tolist() for name in _ARRAYS}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Prior":
        picks = {tuple(term): np.array(picked, int).reshape(-1, len(term)) for term, picked in saved["picks"]}
        coordinates = Coordinates([np.array(scores) for scores in saved["scores"]], picks)
        return cls(
            coordinates, dispersion=saved["dispersion"], **{name: np.array(saved[name]) for name in _ARRAYS}
        )
