"""Fitting a likelihood of cases and controls under a prior."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from loglin_spark import progress
from loglin_spark.checkpoint import NO_CHECKPOINT, Checkpoint
from loglin_spark.estimate import covariance, held_rounds, thinning
from loglin_spark.estimate.dataset import Dataset
from loglin_spark.estimate.moments import Measure, Moments
from loglin_spark.estimate.newton import SCORE_TOLERANCE, Solution
from loglin_spark.estimate.objective import Effort, InCoordinates, Sampled, SplitInformation
from loglin_spark.estimate.penalty import ADAPTIVE, Penalty
from loglin_spark.estimate.pilot import Pilot, in_rounds, pilot_sample
from loglin_spark.estimate.posterior import errors_under, settled
from loglin_spark.estimate.prior import Prior
from loglin_spark.estimate.result import Estimate, Shrunk
from loglin_spark.estimate.sampled import intercept_apart, sampled_facts
from loglin_spark.estimate.sampling import Drawn, draw
from loglin_spark.likelihood import registry
from loglin_spark.likelihood.ncc import NestedCaseControl
from loglin_spark.options.fit import EstimateOptions
from loglin_spark.progress import log
from loglin_spark.table.design import Design
from loglin_spark.table.terms import Term

_TASK_CODES = 4e7
"""Cases and controls with fewer codes are fitted in one task, since each of many passes would cost a job."""
_SETTLED = 0.1
"""The rounds' last gap. The fit itself is one more round."""
_MANY_MORE, _PILOT_CASES = 2.5, 20_000
_SEPARATING, _FAR_FROM_SETTLED = 0.05, 0.2
"""As shares of log(m + 1): the loss at which plain rounds give up, and the gain that they may end on."""
_DIAGONAL_STEPS = 300
"""Steps by the diagonal alone, after which a Hessian steers."""
_JOINT, _JOINT_FREEDOM = 2000, 0.3
"""The freest coordinates, up to so many, get a joint covariance. Freedom is prior over sampling variance."""
_MUST_BE_JOINT = 2.0
"""The errors of a coordinate that is this free depend on the others."""
_UNMOVED = 0.02
"""If no effect moves this far, the Hessian that steered the fit gives its errors within a percent."""
_DISPERSION_COORDINATES = 200
_BY_DIAGONAL = Effort(dense=False, reuse=math.inf)


def fit_shrunk(
    data: Dataset,
    design: Design,
    options: EstimateOptions,
    penalty: Penalty,
    errors_for: Sequence[Term],
    checkpoint: Checkpoint,
) -> Estimate:
    codes = data.cases * (options.controls + 1) * len(data.domain)
    if data.held.engine.seconds_per_pass and codes <= _TASK_CODES and options.pi is None:
        log.info("Fitting %s with %s parameters", options.likelihood, f"{design.size:,}")
        return data.tasks(
            lambda local, _: fit_shrunk(local, design, options, penalty, errors_for, NO_CHECKPOINT), [None]
        )[0]
    assert penalty.prior is not None
    prior, pilot, held = penalty.prior, None, None
    steps = progress.Parts(4 * min(1, _PILOT_CASES / data.cases), 3, 3, 1)
    if options.sampler == "matched":
        log.info("Finding a pilot for the matched controls")
        with steps[0]:
            rounds, start, held = checkpoint.once(
                "pilot's rounds", partial(_rounds, data, design, prior, options)
            )
        prior = replace(prior, start=np.array(start))
        pilot = Pilot(
            design, prior.coordinates.matrix(design) @ prior.start, tuple(rounds), options.controls, True
        )
    log.info("Fitting %s with %s parameters", options.likelihood, f"{design.size:,}")
    with draw(data, options, pilot) as drawn, thinning.thinned(data, drawn, design) as few:
        objective = Sampled(drawn.likelihood, design.with_intercept(drawn.likelihood.has_intercept))
        if drawn.likelihood.has_intercept:
            prior = prior.with_intercept(_intercept(data, drawn, design, prior))
        fitter = _Fitter(data, drawn, few, objective, options.standard_errors or bool(errors_for), errors_for)
        with steps[2]:
            prior, solution = settled(penalty, prior, fitter.solve if held is None else fitter.solve_nearby)
        theta = prior.coordinates.matrix(objective.design) @ prior.start
        facts = sampled_facts(solution.facts(penalty), few, pilot, objective.design, theta)
        if held is not None:
            facts = replace(facts, averaged=True, converged=facts.converged and held)
        estimate = Estimate(
            objective.design, theta, None, facts=facts, penalty=penalty, shrunk=Shrunk(prior, prior.start)
        )
        with steps[3]:
            estimate = fitter.with_errors(estimate, prior)
    return intercept_apart(estimate, registry.method(options.likelihood).reports_intercept)


def _rounds(data: Dataset, design: Design, prior: Prior, options: EstimateOptions) -> list:
    """JSON: each round's mean log-likelihood, the pilot's coordinates, and whether held rounds settled."""

    def rounds(local: Dataset, _: None) -> list:
        matrix, guide = prior.coordinates.matrix(design), SplitInformation(prior.curvature * local.cases)
        objective = InCoordinates(Sampled(NestedCaseControl(), design), matrix, guide)
        most = math.log(options.controls + 1)
        ceiling = -_SEPARATING * most
        solve = partial(prior.maximum, objective, effort=replace(_BY_DIAGONAL, ceiling=ceiling * local.cases))
        first = Pilot(design, matrix @ prior.start, (), options.controls, chained=True)
        with progress.part(0, 0.25):
            pilot, start = in_rounds(
                local, first, prior.start, matrix.dot, solve, options.sweeps, options.seed, _SETTLED, ceiling
            )
        if pilot.rounds[-1] > (_FAR_FROM_SETTLED - 1) * most:
            log.info("The controls run off to far modes: taking many short steps")
            with progress.part(0.25, 1):
                held = held_rounds.held_rounds(local, prior, first, options.sweeps, options.seed)
            return [held.rounds, held.beta.tolist(), held.settled]
        # A start from many more rows is the better pilot, once a round has found no fault in it.
        confirmed = len(pilot.rounds) == 1 and cases > _MANY_MORE * local.cases
        return [pilot.rounds, (prior.start if confirmed else start).tolist(), None]

    cases = data.cases
    with pilot_sample(data, len(prior.start), options.seed) as sample:
        return sample.tasks(rounds, [None])[0]


def _intercept(data: Dataset, drawn: Drawn, design: Design, prior: Prior) -> float:
    """One under which the sampled rows' rates add up to about the number of cases."""
    extended = design.with_intercept()
    theta = prior.coordinates.with_intercept().matrix(extended) @ np.append(0, prior.start)
    mean = data.blocks.sum(lambda cases: cases.mass @ extended.log_rates(theta, cases.cells)) / data.cases
    return drawn.intercept - mean


class _Fitter:
    """Where passes are cheap, the diagonal alone steers, and a Hessian is needed only for the errors."""

    def __init__(
        self,
        data: Dataset,
        drawn: Drawn,
        few: Drawn,
        objective: Sampled,
        errors: bool,
        errors_for: Sequence[Term],
    ) -> None:
        self.data, self.drawn, self.objective, self.errors, self.errors_for = (
            data,
            drawn,
            objective,
            errors,
            errors_for,
        )
        self.few = few
        self.for_errors = thinning.for_errors(data, drawn, few)
        self.robust = covariance.needs_sandwich(objective, data, few.blocks)
        self.dispersion: float | None = None
        self.steered: tuple[np.ndarray, np.ndarray, Moments] | None = None
        """Where the last Hessian of the thinned strata was taken, its coordinates, and itself."""

    def _measure(self, prior: Prior) -> Measure:
        matrix = prior.coordinates.matrix(self.objective.design)
        sample = self.for_errors
        return Measure(
            self.objective, prior.coordinates, matrix, self.data, sample.blocks, sample.rows, sample.thinned
        )

    def _joint(self, prior: Prior, measure: Measure) -> tuple[np.ndarray, bool]:
        """The coordinates that get a joint covariance, and whether that leaves out none that matter."""
        freedom = prior.variances * prior.information * self.data.cases / prior.dispersion
        freedom[prior.coordinates.orders < 2] = np.inf
        needed = int((freedom > _MUST_BE_JOINT).sum())
        count = max(needed, min(_JOINT, int((freedom > _JOINT_FREEDOM).sum())))
        if len(freedom) <= covariance.MOST_PARAMETERS and measure.prefers_levels(count):
            return np.arange(len(freedom)), True
        enough = needed <= covariance.MOST_PARAMETERS
        if not enough:
            for term in self.errors_for:
                freedom[prior.coordinates.spans[term]] = np.nan
        order = np.argsort(np.nan_to_num(-freedom.astype(np.float32), nan=-np.inf), kind="stable")
        return np.sort(order[: count if enough else _JOINT]), enough

    def _moments(self, measure: Measure, beta: np.ndarray, joint: np.ndarray, robust: bool) -> Moments:
        exact = len(joint) == len(beta) and measure.prefers_levels(len(joint))
        return (measure.by_levels if exact else measure.by_scores)(beta, joint, robust)

    def _dispersion(self, prior: Prior, measure: Measure) -> float:
        """The design's own, unless the likelihood counts each case several times."""
        if self.dispersion is None and self.objective.likelihood.composite:
            some = np.sort(np.argsort(-prior.curvature, kind="stable")[:_DISPERSION_COORDINATES])
            information, meat = measure.by_scores(prior.start, some, True)
            self.dispersion = float(np.trace(np.asarray(meat)) / np.trace(information))
        return self.dispersion or prior.dispersion

    def solve(self, prior: Prior) -> Solution:
        measure, diagonal = self._measure(prior), prior.curvature * self.data.cases
        dispersion, beta = self._dispersion(prior, measure), prior.start

        def run(guide: SplitInformation, steps: int | None = None) -> Solution:
            objective = InCoordinates(self.objective, measure.matrix, guide)
            return self.drawn.blocks.run(
                prior.maximum(objective, beta, replace(_BY_DIAGONAL, steps=steps), dispersion=dispersion)
            )

        if not self.few.thinned and not self.drawn.blocks.engine.seconds_per_pass:
            solution = run(SplitInformation(diagonal), _DIAGONAL_STEPS)
            if solution.iterations < _DIAGONAL_STEPS - 1 and solution.max_score < SCORE_TOLERANCE:
                return solution
            beta = solution.theta
        steering = replace(measure, blocks=self.few.blocks, rows=self.few.rows, thinned=self.few.thinned)
        joint = self._joint(prior, steering)[0]
        log.info("Computing the Hessian of %s coordinates", f"{len(joint):,}")
        if self.few.thinned:
            moments = self._moments(steering, beta, joint, False)
            self.steered = measure.matrix @ beta, joint, moments
        else:
            moments = steering.by_scores(beta, joint, False)
        return run(SplitInformation(diagonal, joint, moments.information))

    def solve_nearby(self, prior: Prior) -> Solution:
        """The pilot is already the estimate, and one sample of controls must not undo the average of many."""
        joint, hold = held_rounds.with_joint_curvature(self.data, prior), held_rounds.FINAL
        held = joint.held_near(prior.start, hold * self.data.cases * (prior.coordinates.orders > 0))
        return self.solve(held)

    def _still_valid(self, estimate: Estimate, joint: np.ndarray) -> Moments | None:
        if self.steered is None or self.robust or self.for_errors is not self.few:
            return None
        theta, own, moments = self.steered
        return (
            moments
            if np.array_equal(own, joint) and np.abs(estimate.theta - theta).max() < _UNMOVED
            else None
        )

    def with_errors(self, estimate: Estimate, prior: Prior) -> Estimate:
        measure = self._measure(prior)
        joint, enough = self._joint(prior, measure)
        if not self.errors or not (enough or self.errors_for):
            return estimate
        log.info("Computing standard errors")
        moments = self._still_valid(estimate, joint) or self._moments(
            measure, prior.start, joint, self.robust
        )
        known = (
            None
            if enough
            else np.unique(np.concatenate([estimate.design.positions(term) for term in self.errors_for]))
        )
        matrix, shrunk, effective = errors_under(
            prior, measure.matrix, joint, moments, self._dispersion(prior, measure), self.data.cases, known
        )
        plain = self.data.sampling.simple or estimate.facts.ridge_rule == ADAPTIVE
        return replace(
            estimate,
            naive=None if plain else shrunk.posterior,
            covariance=matrix,
            shrunk=shrunk,
            facts=replace(estimate.facts, effective_parameters=effective),
        )
