"""Rounds of matched controls, which bring a pilot near the fit."""

import math
from dataclasses import dataclass

import numpy as np

from loglin_spark.controls.matched import Matched
from loglin_spark.controls.strata import strata_by
from loglin_spark.distribution.jumps import Proposal
from loglin_spark.estimate.dataset import Dataset
from loglin_spark.estimate.newton import maximise, penalty_of
from loglin_spark.estimate.objective import Sampled, effort_for
from loglin_spark.likelihood.ncc import NestedCaseControl
from loglin_spark.options.fit import EstimateOptions
from loglin_spark.progress import log
from loglin_spark.table import keys
from loglin_spark.table.design import Design
from loglin_spark.table.terms import edges

_MOST_ROUNDS = 24
_CASES = 20_000


@dataclass(frozen=True)
class Pilot:
    """`rounds` holds the mean ncc log-likelihood of each round, which had so many `controls`."""

    design: Design
    theta: np.ndarray
    rounds: tuple[float, ...] = ()
    controls: int = 5


def independence(data: Dataset, design: Design) -> np.ndarray:
    """The main effects that give each variable its margin."""
    theta = np.zeros(design.size)
    for variable, counts in enumerate(data.margins):
        theta[design.span((variable,))] = np.log((counts[1:] + 0.5) / (counts[0] + 0.5))
    return theta


def proposal_for(data: Dataset, design: Design) -> Proposal:
    pairs = edges(design.terms)
    return Proposal.of(design.sizes, dict(zip(pairs, data.tabulate(pairs) if pairs else [], strict=True)))


def ample_controls(parameters: int, cases: int) -> int:
    """Enough for each case that a model cannot fit the noise in them: ten in all for each parameter."""
    return min(20, max(5, math.ceil(10 * parameters / cases)))


def working_ridge(ridge: str | float, parameters: int, cases: int) -> float:
    """The pilot's penalty: near the fit's where that is known, but never light.

    A pilot that all but rules out an empty margin draws no control there, and the fit would then fill it.
    """
    crowding = min(10.0, parameters / cases)
    return max(0.5, 2 * crowding) if isinstance(ridge, str) else max(0.5, 0.3 * crowding, ridge)


def find_pilot(data: Dataset, design: Design, options: EstimateOptions, start: Pilot | None = None) -> Pilot:
    """Run the rounds on a subsample, as one task."""
    sweeps, seed, ridge, cases = options.sweeps, options.seed, options.ridge, data.cases

    def rounds(local: Dataset, _: None) -> Pilot:
        # A penalty that shrinks the whole data so much shrinks a subsample more.
        strength = ridge if isinstance(ridge, str) else ridge * local.cases / cases
        return _rounds(local, design, working_ridge(strength, design.size, local.cases), sweeps, seed, start)

    with data.at_most(max(_CASES, min(10 * design.size, 3 * _CASES)), keys.stream(seed, "pilot")) as sample:
        return sample.tasks(rounds, [None])[0]


def _rounds(
    data: Dataset, design: Design, ridge: float, sweeps: int, seed: int, start: Pilot | None
) -> Pilot:
    """Fit, take the fit as the next pilot, and stop when the cases can hardly be told from their controls.

    The mean log-likelihood then lies just above −log(m + 1), by what fitting the noise gains.
    """
    theta = design.adopt(start.theta, start.design) if start else independence(data, design)
    objective, penalty = Sampled(NestedCaseControl(), design), penalty_of(design, ridge, data.zeros)
    controls = ample_controls(design.size, data.cases)
    effort = effort_for(design, data.cases * (controls + 1), 0.0)
    proposal, rounds = proposal_for(data, design), list(start.rounds if start else ())
    pace, last_gap = 1.0, math.inf
    for _ in range(_MOST_ROUNDS):
        salt = keys.stream(seed, "round", len(rounds))
        sampler = Matched(design, theta, data.zeros, proposal, controls, sweeps, salt)
        strata = data.blocks.map(strata_by(sampler, data.cases, data.clustered)).keep()
        solution = strata.run(maximise(objective, penalty, theta, effort, enough=0.01 + 1e-4 * data.cases))
        rounds.append(solution.value / data.cases)
        log.info("  round %d of matched controls: mean log-likelihood %.3f", len(rounds), rounds[-1])
        gap = abs(rounds[-1] + math.log(controls + 1))
        # A fit knows nothing of cells that no control reached, and whole steps can swing between two faults.
        if gap > last_gap:
            pace = max(0.25, pace / 2)
        theta = theta + pace * (solution.theta - theta)
        if gap < 0.05 + 0.2 * min(1, design.size / data.cases):
            break
        last_gap = gap
    return Pilot(design, theta, tuple(rounds), controls)
