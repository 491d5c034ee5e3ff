"""Rounds of short steps, for a model whose start has far modes that swallow the controls.

Routed questions do that: the pseudo-likelihood cannot weigh "all of these are missing" against "none is". A
plain round then tells cases from controls, its likelihood goes flat, and the prior alone decides where it
ends. Here each round is held near its pilot, but for the main effects, which carry the modes' weights. The
last rounds are averaged, as in Polyak's stochastic approximation.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from loglin_spark import progress
from loglin_spark.estimate.dataset import Dataset
from loglin_spark.estimate.objective import Effort, InCoordinates, Sampled, SplitInformation
from loglin_spark.estimate.pilot import Pilot, proposal_for
from loglin_spark.estimate.prior import Prior
from loglin_spark.likelihood.ncc import NestedCaseControl
from loglin_spark.progress import log

_FIRST, _LAST, FINAL = 16.0, 2.0, 16.0
"""The hold, in multiples of the data's own information: at first, at last, and in the fit that follows."""
_MAINS_HELD = 1e-3
_CALM = 0.08
"""The gain under which the hold is eased, as a share of the most that there is."""
_WARMING, _AVERAGED, _MOST_ROUNDS = 6, 14, 45
_SHORT, _ENOUGH_PER_CASE = Effort(dense=False, reuse=math.inf, steps=60), 1e-4
_CHUNK = 256


class Held(NamedTuple):
    rounds: tuple[float, ...]
    beta: np.ndarray
    settled: bool


def with_joint_curvature(data: Dataset, prior: Prior) -> Prior:
    """What the other answers determine has no curvature in its conditional, but much in the model."""
    coordinates = prior.coordinates
    every = np.arange(coordinates.size)
    sums = data.blocks.sum(
        lambda cases: np.hstack(
            [[f @ cases.mass, f**2 @ cases.mass] for f in coordinates.features(cases.cells, every, _CHUNK)]
        )
    )
    means, squares = sums / data.cases
    return replace(prior, curvature=np.maximum(prior.curvature, squares - means**2))


def held_rounds(data: Dataset, prior: Prior, pilot: Pilot, sweeps: int, seed: int) -> Held:
    matrix, proposal = prior.coordinates.matrix(pilot.design), proposal_for(data, pilot.design)
    guide = SplitInformation(with_joint_curvature(data, prior).curvature * data.cases)
    objective = InCoordinates(Sampled(NestedCaseControl(), pilot.design), matrix, guide)
    weights = np.where(prior.coordinates.orders == 1, _MAINS_HELD, 1.0) * data.cases
    beta, hold, most, late = prior.start, _FIRST, math.log(pilot.controls + 1), list[np.ndarray]()
    while len(late) < _WARMING + _AVERAGED and len(pilot.rounds) < _MOST_ROUNDS:
        progress.approach(len(pilot.rounds), _WARMING + _AVERAGED)
        program = prior.held_near(beta, hold * weights).maximum(
            objective, beta, _SHORT, _ENOUGH_PER_CASE * data.cases
        )
        solution = pilot.strata(data, proposal, sweeps, seed).run(program)
        beta, mean = solution.theta, solution.value / data.cases
        pilot = replace(pilot, theta=matrix @ beta, rounds=(*pilot.rounds, mean))
        log.info("  round %d, in short steps: mean log-likelihood %.3f", len(pilot.rounds), mean)
        calm = abs(mean + most) < _CALM * most
        late = [*late, beta] if calm and hold == _LAST else []
        hold = max(_LAST, hold / 2) if calm else hold
    return Held(pilot.rounds, np.mean(late[_WARMING:] or [beta], axis=0), len(late) > _WARMING)
