"""The penalty of a fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from loglin_spark.table.aliasing import aliased
from loglin_spark.table.design import Design
from loglin_spark.table.zeros import Zeros

if TYPE_CHECKING:
    from loglin_spark.estimate.prior import Prior

PINNED = 1e12
"""The strength that holds an aliased parameter at zero."""
ADAPTIVE = "adaptive"
"""The rule of a penalty that was learned for each parameter."""
SLIGHT = "slight"
"""The rule of one that only keeps the estimates finite."""


@dataclass(frozen=True)
class Penalty:
    """ρ Σ λ². `rule` says how ρ was chosen, and `path` has the rule's criterion at each ρ that it tried.

    With a `prior`, the parameters are its coordinates, each with a ρ of its own. `rescored` gives better
    coordinates from the estimates in these, or None once they are settled.
    """

    ridge: float
    rule: str = "fixed"
    path: tuple[dict[str, float], ...] = ()
    prior: "Prior | None" = None
    rescored: "Callable[[Prior], Prior | None] | None" = None

    @classmethod
    def learned(cls, prior: "Prior") -> "Penalty":
        return cls(prior.typical_ridge, ADAPTIVE, prior=prior)

    def strengths(self, design: Design, zeros: Zeros) -> np.ndarray:
        """ρ for each parameter, which is half its prior precision. The intercept is never penalised."""
        strengths = np.where(aliased(design, zeros), PINNED, self.ridge)
        strengths[: design.has_intercept] = 0
        return strengths
