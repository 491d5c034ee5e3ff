"""The penalty of a fit."""

from dataclasses import dataclass

import numpy as np

from loglin_spark.table.aliasing import aliased
from loglin_spark.table.design import Design
from loglin_spark.table.zeros import Zeros

PINNED = 1e12
"""The strength that holds an aliased parameter at zero."""


@dataclass(frozen=True)
class Penalty:
    """ρ Σ λ². `rule` says how ρ was chosen, and `path` has the rule's criterion at each ρ that it tried."""

    ridge: float
    rule: str = "fixed"
    path: tuple[dict[str, float], ...] = ()

    def strengths(self, design: Design, zeros: Zeros) -> np.ndarray:
        """ρ for each parameter, which is half its prior precision. The intercept is never penalised."""
        strengths = np.where(aliased(design, zeros), PINNED, self.ridge)
        strengths[: design.has_intercept] = 0
        return strengths
