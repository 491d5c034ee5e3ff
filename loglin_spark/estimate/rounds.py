"""Monte Carlo maximum likelihood, after Geyer and Thompson: the default fit wherever an exact one is too dear.

The score is the cases' sums less the model's. Each round draws a population of controls from the present
model, which gives the model's sums and the Hessian, and takes one Newton step. The fit starts at the Chow–Liu
tree, with few controls. Whenever the score is down to their noise, the next round draws more.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import logsumexp

from loglin_spark import progress
from loglin_spark.checkpoint import NO_CHECKPOINT, Checkpoint
from loglin_spark.controls.population import Population, PopulationSize, draw_population
from loglin_spark.distribution.annealing import Annealer, Landmarks
from loglin_spark.engine.local import LocalEngine, one_blas_thread
from loglin_spark.estimate.case_summary import CaseSummary
from loglin_spark.penalty.penalty import Penalty
from loglin_spark.penalty.prior import Prior
from loglin_spark.plan.fit import engine_for_round
from loglin_spark.progress import log
from loglin_spark.solve.conjugate import conjugate_gradients
from loglin_spark.solve.margin_information import MarginInformation
from loglin_spark.solve.objective import Solve
from loglin_spark.table import keys

MOST_ROUNDS = 40
_SOLVER_STEPS, _SOLVER_TOLERANCE = 15, 0.01
"""Of conjugate gradients. What one round leaves unsolved, the next takes up."""
_DAMPING = 0.3
"""Cases or controls added to each cell's curvature, which bounds the step in a cell that neither reaches."""
_LEAST_OVERLAP, _SHORTENING = 0.2, 0.8
"""A step is shortened until the controls, reweighted to the new model, keep this share of their effective size."""
_NOISE_FLOOR = 3.0
"""A score is down to the noise when it is within so many times what this round's and the last one's explain."""
_DECIMALS = 4
"""Controls are drawn under a rounded λ, so that the order of a sum cannot flip a draw."""


class Round(NamedTuple):
    """`misfit` is the squared length of the score, as a χ², and `noise` is the part due to these controls."""

    controls: int
    misfit: float
    noise: float
    fraction: float


@dataclass(frozen=True)
class State:
    """λ is B β + `offset`, where β is the prior's `start`.

    The offset is what the prior's coordinates do not hold of the first λ. The first whole step takes it away.
    """

    prior: Prior
    offset: np.ndarray
    landmarks: Landmarks
    stage: int = 0
    rounds: tuple[Round, ...] = ()

    def as_json(self) -> list[Any]:
        arrays = self.offset, self.landmarks.modes
        return [self.prior.start.tolist(), *(array.tolist() for array in arrays), self.stage, self.rounds]

    def resumed(self, saved: list[Any]) -> "State":
        start, offset, modes, stage, rounds = saved
        landmarks = self.landmarks._replace(modes=np.array(modes, self.landmarks.modes.dtype))
        prior = replace(self.prior, start=np.array(start))
        return State(prior, np.array(offset), landmarks, stage, tuple(Round(*own) for own in rounds))


class Outcome(NamedTuple):
    """`settled` says that the score came down to the noise of the largest population, which is the one here."""

    state: State
    population: Population
    max_score: float
    settled: bool


def maximise_by_rounds(
    cases: CaseSummary,
    penalty: Penalty,
    sizes: Sequence[PopulationSize],
    checkpoint: Checkpoint = NO_CHECKPOINT,
) -> Outcome:
    design, zeros = cases.design, cases.data.zeros
    prior = _rounded(penalty.as_prior(design, zeros))
    tree = Annealer(design, np.zeros(design.size), zeros, cases.landmarks).start[0]
    state = State(
        replace(prior, start=prior.mean),
        tree - prior.coordinates.matrix(design) @ prior.mean,
        cases.landmarks,
    )
    checkpoint = NO_CHECKPOINT if penalty.rescored else checkpoint  # Its coordinates change as it goes.
    if saved := checkpoint.load("rounds of controls"):
        state = state.resumed(saved)
    newton = None
    while True:
        size = sizes[state.stage]
        damping = _DAMPING * max(1.0, cases.data.cases / size.draws)
        if newton is None or (newton.prior.coordinates, newton.damping) != (state.prior.coordinates, damping):
            newton = _Newton(cases, state.prior, damping)
        # Several BLAS threads would add in another order, which conjugate gradients magnify.
        with one_blas_thread:
            state, population, max_score = _round(newton, state, size)
        if penalty.rescored and not state.offset.any():
            state = replace(state, prior=penalty.rescored(state.prior) or state.prior)
        state = replace(
            state, stage=state.stage + _wants_more_controls(state.rounds, state.stage == len(sizes) - 1)
        )
        if state.stage == len(sizes) or len(state.rounds) >= MOST_ROUNDS:
            return Outcome(state, population, max_score, state.stage == len(sizes))
        checkpoint.save("rounds of controls", state.as_json())
        progress.reached(sum(own.draws for own in sizes[: state.stage]) / sum(own.draws for own in sizes))


def _round(newton: "_Newton", state: State, size: PopulationSize) -> tuple[State, Population, float]:
    cases, beta, number = newton.cases, state.prior.start, len(state.rounds) + 1
    design, data = cases.design, cases.data
    theta = (newton.loading @ beta + state.offset).round(_DECIMALS)
    landmarks = cases.landmarks_under(theta, state.landmarks)
    population = draw_population(
        Annealer(design, theta, data.zeros, landmarks),
        size,
        cases.leverage,
        keys.stream(cases.seed, "round", number),
        engine_for_round(data.stored.engine, design, size),
    )
    score = newton.score(population, beta)
    step = newton.step(population, score, state.offset)
    fraction = _trusted_fraction(cases, population, landmarks, theta, newton.loading @ step - state.offset)
    noise = sum(map(newton.squared_length, data.cases * population.noise @ newton.loading))
    this = Round(size.draws, newton.squared_length(score), noise, fraction)
    log.info(
        "  round %d, with %s controls: misfit %.0f, of which noise %.0f",
        number,
        f"{size.draws:,}",
        *this[1:3],
    )
    prior, offset = replace(state.prior, start=beta + fraction * step), (1 - fraction) * state.offset
    return (
        State(prior, offset, landmarks, state.stage, (*state.rounds, this)),
        population,
        float(np.abs(score).max(initial=0)),
    )


def _wants_more_controls(rounds: tuple[Round, ...], largest: bool) -> bool:
    """Whether these have told all that they can: the score is down to their noise, or has stopped falling."""
    if len(rounds) < 2:
        return False
    before, last = rounds[-2:]
    whole_steps = min(before.fraction, last.fraction) == 1
    quiet = last.misfit <= _NOISE_FLOOR * (before.noise + last.noise)
    stalled = before.controls == last.controls and last.misfit > before.misfit / 2
    return (whole_steps and (quiet or stalled)) or (quiet and stalled and not largest)


@dataclass(frozen=True)
class _Newton:
    """Steps in the coordinates of a prior. `damping` is in cases for each cell."""

    cases: CaseSummary
    prior: Prior
    damping: float

    @cached_property
    def loading(self) -> sparse.csr_matrix:
        return self.prior.coordinates.matrix(self.cases.design)

    @cached_property
    def _diagonal(self) -> np.ndarray:
        each_cell = {term: np.full(own.shape, self.damping) for term, own in self.cases.margins.items()}
        return self.prior.precision + self.prior.coordinates.sums(each_cell, 2)

    @cached_property
    def _precondition(self) -> Solve:
        return MarginInformation(self.prior.coordinates, self.cases.margins).inverse(self._diagonal / 2)

    def squared_length(self, score: np.ndarray) -> float:
        return float(score @ self._precondition(score))

    def score(self, population: Population, beta: np.ndarray) -> np.ndarray:
        gap = self.cases.totals.round(_DECIMALS) - self.cases.data.cases * population.mean
        return gap @ self.loading - self.prior.precision * (beta - self.prior.mean)

    def step(self, population: Population, score: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """The change in β, which also makes up for the loss of the offset.

        The curvature is the covariance over cases and controls together. A pattern that only one side shows
        then gets a bounded step, where the controls' covariance alone would let each of its terms raise it.
        """
        design, size = self.cases.design, self.cases.data.cases
        sides = [self.cases.sample, (population.cells, population.weights)]
        mean = sum(design.totals(cells, weights) for cells, weights in sides) / 2

        def curvature_times(change: np.ndarray) -> np.ndarray:
            values = design.fold.values(change)
            products = LocalEngine().tasks(lambda side: design.weighted_rates(values, *side), sides)
            product = design.fold.transposed(products[0] + products[1], design.size) / 2
            return size * (product - mean * (mean @ change)) @ self.loading

        def times(steps: np.ndarray) -> np.ndarray:
            return curvature_times(self.loading @ steps[0]) + self._diagonal * steps

        target = score + curvature_times(offset)
        return conjugate_gradients(times, self._precondition, target[None], _SOLVER_TOLERANCE, _SOLVER_STEPS)[
            0
        ][0]


def _trusted_fraction(
    cases: CaseSummary, population: Population, landmarks: Landmarks, theta: np.ndarray, change: np.ndarray
) -> float:
    """The share of a change in λ that the controls can speak for. The modes count too, however unlikely now."""
    design, fraction = cases.design, 1.0
    changes = np.concatenate(
        [design.log_rates(change, cells) for cells in (population.cells, landmarks.modes)]
    )
    modes = design.log_rates(theta, landmarks.modes) - population.log_z
    log_weights = np.append(np.log(population.weights.clip(1e-300)), modes)
    log_weights -= logsumexp(log_weights)

    def log_overlap(fraction: float) -> float:
        return 2 * logsumexp(log_weights + fraction * changes) - logsumexp(
            log_weights + 2 * fraction * changes
        )

    while log_overlap(fraction) < np.log(_LEAST_OVERLAP):
        fraction *= _SHORTENING
    return fraction


def _rounded(prior: Prior) -> Prior:
    """To single precision. A prior's last digits depend on the order of sums, and so on the engine."""

    def single(values: Any) -> Any:
        return values.astype(np.float32).astype(float)

    if prior.coordinates.are_indicators:
        return prior
    centre = prior.centre and prior.centre._replace(values=prior.centre.values.round(_DECIMALS + 2))
    return replace(
        prior,
        coordinates=replace(
            prior.coordinates, scores=[own.round(_DECIMALS + 4) for own in prior.coordinates.scores]
        ),
        variances=single(prior.variances.clip(max=1e30)),
        dispersion=round(prior.dispersion, _DECIMALS),
        centre=centre,
    )
