"""Rounds of matched controls, which bring a pilot near the fit."""

import math
from dataclasses import dataclass

import numpy as np

from loglin_spark.controls.matched import Matched
from loglin_spark.controls.strata import strata_by
from loglin_spark.estimate.dataset import Dataset
from loglin_spark.estimate.newton import maximise, penalty_of
from loglin_spark.estimate.objective import Sampled, effort_for
from loglin_spark.likelihood.ncc import NestedCaseControl
from loglin_spark.progress import log
from loglin_spark.table import keys
from loglin_spark.table.design import Design

_CONTROLS = 5
_MOST_ROUNDS = 12
_CASES = 20_000


@dataclass(frozen=True)
class Pilot:
    """`rounds` holds the mean ncc log-likelihood of each round."""

    design: Design
    theta: np.ndarray
    rounds: tuple[float, ...] = ()


def independence(data: Dataset, design: Design) -> np.ndarray:
    """The main effects that give each variable its margin."""
    theta = np.zeros(design.size)
    for variable, counts in enumerate(data.margins):
        theta[design.span((variable,))] = np.log((counts[1:] + 0.5) / (counts[0] + 0.5))
    return theta


def working_ridge(parameters: int, cases: int) -> float:
    """A penalty to use until one is chosen. It grows where the model would otherwise overfit."""
    return max(0.5, min(50.0, 5 * parameters / cases))


def find_pilot(data: Dataset, design: Design, sweeps: int, seed: int, start: Pilot | None = None) -> Pilot:
    """Run the rounds on a subsample, as one task."""
    with data.at_most(max(_CASES, min(5 * design.size, 3 * _CASES)), keys.stream(seed, "pilot")) as sample:
        return sample.tasks(lambda local, _: _rounds(local, design, sweeps, seed, start), [None])[0]


def _rounds(data: Dataset, design: Design, sweeps: int, seed: int, start: Pilot | None) -> Pilot:
    """Fit, take the fit as the next pilot, and stop when the cases can hardly be told from their controls.

    The mean log-likelihood then lies just above −log(m + 1), by what fitting the noise gains.
    """
    theta = design.adopt(start.theta, start.design) if start else independence(data, design)
    objective = Sampled(NestedCaseControl(), design)
    penalty = penalty_of(design, working_ridge(design.size, data.cases), data.zeros)
    effort = effort_for(design, data.cases * (_CONTROLS + 1), 0.0)
    rounds: list[float] = []
    for number in range(_MOST_ROUNDS):
        sampler = Matched(design, theta, data.zeros, _CONTROLS, sweeps, keys.stream(seed, "round", number))
        strata = data.blocks.map(strata_by(sampler, data.cases, data.clustered)).keep()
        solution = strata.run(maximise(objective, penalty, theta, effort, enough=0.01 + 1e-4 * data.cases))
        theta = solution.theta
        rounds.append(solution.value / data.cases)
        log.info("  round %d of matched controls: mean log-likelihood %.3f", number + 1, rounds[-1])
        gap = rounds[-1] + math.log(_CONTROLS + 1)
        stalled = number > 1 and gap < 0.5 and rounds[-2] - rounds[-1] < 0.1 * gap
        if gap < 0.05 + 0.2 * min(1, design.size / data.cases) or stalled:
            break
    return Pilot(design, theta, tuple(rounds))
