"""Short steps for the rounds of a pilot that starts far from the fit.

If a round's fit can tell the cases from their controls, the likelihood goes flat, and the prior alone decides
where the fit ends. Such a round is solved again, held near its pilot, and the hold is eased as the rounds settle.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from loglin_spark.engine.base import Program
from loglin_spark.estimate.newton import Solution
from loglin_spark.estimate.objective import Effort, InCoordinates
from loglin_spark.estimate.prior import Prior

_SATURATED, _TRUSTED, _CALM = 0.6, 0.2, 0.08
"""Gains for a case, as shares of the most there is, log(m + 1): to start a hold, to keep a step, and to ease."""
_FIRST, _LIGHTEST, _HEAVIEST, _FACTOR = 8.0, 0.3, 500.0, 3.0
"""The hold, in multiples of the data's own information."""


@dataclass
class DampedSolver:
    prior: Prior
    objective: InCoordinates
    effort: Effort
    cases: int
    controls: int
    hold: float = 0.0
    last_hold: float = 0.0
    was_held: bool = False

    def __call__(self, beta: np.ndarray, enough: float) -> Program[Solution]:
        most = self.cases * math.log(self.controls + 1)
        self.hold = 0.0 if self.hold < _LIGHTEST else self.hold
        while True:
            limit = _TRUSTED if self.was_held else _SATURATED
            effort = replace(self.effort, ceiling=(limit - 1) * most if self.hold < _HEAVIEST else math.inf)
            prior = self.prior.held_near(beta, self.hold * self.cases) if self.hold else self.prior
            solution = yield from prior.maximum(self.objective, beta, effort, enough)
            if solution.value <= effort.ceiling:
                break
            self.hold, self.was_held = _FACTOR * max(self.hold, _LIGHTEST) if self.was_held else _FIRST, True
        self.last_hold = self.hold
        if solution.value < (_CALM - 1) * most:
            self.hold /= _FACTOR
        return solution

    def is_settled(self, gap: float, tolerance: float) -> bool:
        """A model that needed a hold has so many free parameters that its noise alone gains more."""
        if not self.was_held:
            return gap < tolerance
        return not self.last_hold and gap < _CALM * math.log(self.controls + 1)
