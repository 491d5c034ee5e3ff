"""Rounds of matched controls, which bring a pilot near the fit."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from loglin_spark import progress
from loglin_spark.controls.matched import Chained, Matched
from loglin_spark.controls.strata import strata_by
from loglin_spark.distribution.jumps import Proposal
from loglin_spark.engine.base import Blocks, Program
from loglin_spark.estimate.dataset import Dataset
from loglin_spark.estimate.newton import Solution, maximise
from loglin_spark.estimate.objective import Sampled, effort_for
from loglin_spark.estimate.penalty import Penalty
from loglin_spark.likelihood.ncc import NestedCaseControl
from loglin_spark.options.fit import EstimateOptions
from loglin_spark.progress import log
from loglin_spark.table import keys
from loglin_spark.table.design import Design
from loglin_spark.table.samples import Strata
from loglin_spark.table.terms import edges

_MOST_ROUNDS = 24
_FEWEST_CASES, _MOST_CASES, _CASES_PER_PARAMETER = 20_000, 60_000, 10
"""The rounds' subsample. A pilot sets only the fit's efficiency, so it need not be precise."""
_FEWEST_CONTROLS, _MOST_CONTROLS, _CONTROLS_PER_PARAMETER = 5, 20, 10
_LIGHTEST_RIDGE = 0.5
_MOST_CROWDING = 10.0
"""Crowding is the parameters for each case."""
_EXPECTED_RIDGE, _STEADYING_RIDGE = 2, 0.3
"""For each unit of crowding: about what GCV will choose, and the least that lets the rounds settle."""
_ENOUGH, _ENOUGH_PER_CASE = 0.01, 1e-4
"""The gain at which a round's fit stops. The next round's controls would undo anything finer."""
_SLOWEST_PACE = 0.25
_SETTLED, _NOISE_GAIN = 0.05, 0.2
"""How near −log(m + 1) the rounds end, and how much further for each unit of crowding, up to one."""
PSEUDO_COUNT = 0.5
"""Keeps the log of an empty level finite."""


@dataclass(frozen=True)
class Pilot:
    """`rounds` holds the mean ncc log-likelihood of each round, which had so many `controls`.

    `chained` says which form of matched controls to draw.
    """

    design: Design
    theta: np.ndarray
    rounds: tuple[float, ...] = ()
    controls: int = 5
    chained: bool = False

    def sampler(
        self, data: Dataset, proposal: Proposal, controls: int, sweeps: int, salt: np.uint64
    ) -> Matched:
        kind = Chained if self.chained else Matched
        return kind(self.design, self.theta, data.zeros, proposal, controls, sweeps, salt)

    def strata(self, data: Dataset, proposal: Proposal, sweeps: int, seed: int) -> Blocks[Strata]:
        """Those of the next round."""
        sampler = self.sampler(
            data, proposal, self.controls, sweeps, keys.stream(seed, "round", len(self.rounds))
        )
        return data.blocks.map(strata_by(sampler, data.cases, data.sampling)).keep()


def independence(data: Dataset, design: Design) -> np.ndarray:
    """The main effects that give each variable its margin."""
    theta = np.zeros(design.size)
    for variable, counts in enumerate(data.margins):
        theta[design.span((variable,))] = np.log((counts[1:] + PSEUDO_COUNT) / (counts[0] + PSEUDO_COUNT))
    return theta


def proposal_for(data: Dataset, design: Design) -> Proposal:
    pairs = edges(design.terms)
    return Proposal.of(design.sizes, dict(zip(pairs, data.tabulate(pairs) if pairs else [], strict=True)))


def ample_controls(parameters: int, cases: int) -> int:
    """Enough for each case that a model cannot fit the noise in them."""
    return min(_MOST_CONTROLS, max(_FEWEST_CONTROLS, math.ceil(_CONTROLS_PER_PARAMETER * parameters / cases)))


def working_ridge(ridge: str | float, parameters: int, cases: int) -> float:
    """The pilot's penalty: near the fit's where that is known, but never light.

    A pilot that all but rules out an empty margin draws no control there, and the fit would then fill it.
    """
    crowding = min(_MOST_CROWDING, parameters / cases)
    if isinstance(ridge, str):
        return max(_LIGHTEST_RIDGE, _EXPECTED_RIDGE * crowding)
    return max(_LIGHTEST_RIDGE, _STEADYING_RIDGE * crowding, ridge)


def find_pilot(data: Dataset, design: Design, options: EstimateOptions, start: Pilot | None = None) -> Pilot:
    """Run the rounds on a subsample, as one task."""
    sweeps, seed, ridge, cases = options.sweeps, options.seed, options.ridge, data.cases

    def rounds(local: Dataset, _: None) -> Pilot:
        # A penalty that shrinks the whole data so much shrinks a subsample more.
        strength = ridge if isinstance(ridge, str) else ridge * local.cases / cases
        return _rounds(local, design, working_ridge(strength, design.size, local.cases), sweeps, seed, start)

    with pilot_sample(data, design.size, seed) as sample:
        return sample.tasks(rounds, [None])[0]


def pilot_sample(data: Dataset, parameters: int, seed: int) -> Dataset:
    size = max(_FEWEST_CASES, min(_CASES_PER_PARAMETER * parameters, _MOST_CASES))
    return data.at_most(size, keys.stream(seed, "pilot"))


def _rounds(
    data: Dataset, design: Design, ridge: float, sweeps: int, seed: int, start: Pilot | None
) -> Pilot:
    theta = design.adopt(start.theta, start.design) if start else independence(data, design)
    controls = ample_controls(design.size, data.cases)
    effort = effort_for(design, data.cases * (controls + 1), 0.0)
    objective, strengths = Sampled(NestedCaseControl(), design), Penalty(ridge).strengths(design, data.zeros)
    first = Pilot(design, theta, start.rounds if start else (), controls)
    settled = _SETTLED + _NOISE_GAIN * min(1, design.size / data.cases)
    solve = partial(maximise, objective, strengths, effort=effort)
    return in_rounds(data, first, theta, lambda theta: theta, solve, sweeps, seed, settled)[0]


def in_rounds(
    data: Dataset,
    first: Pilot,
    parameters: np.ndarray,
    as_theta: Callable[[np.ndarray], np.ndarray],
    solve: Callable[..., Program[Solution]],
    sweeps: int,
    seed: int,
    settled: float,
    ceiling: float = math.inf,
) -> tuple[Pilot, np.ndarray]:
    """Fit, take the fit as the next pilot, and stop when the cases can hardly be told from their controls.

    The mean log-likelihood then lies within `settled` of −log(m + 1), above it by what fitting the noise
    gains. The rounds give up at a mean above the `ceiling`.
    """
    proposal, pilot, pace, last_gap = proposal_for(data, first.design), first, 1.0, math.inf
    for number in range(_MOST_ROUNDS):
        progress.approach(number, 3)
        strata = pilot.strata(data, proposal, sweeps, seed)
        solution = strata.run(solve(parameters, enough=_ENOUGH + _ENOUGH_PER_CASE * data.cases))
        mean = solution.value / data.cases
        log.info("  round %d of matched controls: mean log-likelihood %.3f", len(pilot.rounds) + 1, mean)
        gap = abs(mean + math.log(pilot.controls + 1))
        # A fit knows nothing of cells that no control reached, and whole steps can swing between two faults.
        if gap > last_gap:
            pace = max(_SLOWEST_PACE, pace / 2)
        parameters = parameters + pace * (solution.theta - parameters)
        pilot = replace(pilot, theta=as_theta(parameters), rounds=(*pilot.rounds, mean))
        if gap < settled or mean > ceiling:
            break
        last_gap = gap
    return pilot, parameters
