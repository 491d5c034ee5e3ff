"""Fitting a likelihood of cases and controls."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from loglin_spark import progress
from loglin_spark.checkpoint import Checkpoint
from loglin_spark.estimate import covariance, thinning
from loglin_spark.estimate.dataset import Dataset
from loglin_spark.estimate.facts import FitFacts
from loglin_spark.estimate.newton import maximise
from loglin_spark.estimate.objective import Sampled, effort_for
from loglin_spark.estimate.penalty import Penalty
from loglin_spark.estimate.pilot import PSEUDO_COUNT, Pilot, find_pilot, independence, working_ridge
from loglin_spark.estimate.result import Estimate
from loglin_spark.estimate.sampled_ridge import choose_ridge
from loglin_spark.estimate.sampling import Drawn, draw
from loglin_spark.likelihood import registry
from loglin_spark.options.fit import EstimateOptions
from loglin_spark.progress import log
from loglin_spark.table.design import Design
from loglin_spark.table.samples import Sample, Strata
from loglin_spark.table.terms import Term

_SEPARATED = math.log(999)
_UNIFORM_START = 0.35
"""The share of the margins' log odds to start from. Uniform controls separate, and need no more."""
_PILOT_MISMATCH = 2.5
"""A pilot is found again if its ridge and the fit's differ by more than this factor."""
_RIDGE_IRRELEVANT = 100
"""Cases for each parameter, past which no ridge moves a pilot."""
_NEGLIGIBLE_WEIGHT = 1e-3
"""A stratum with this share of the ridge's information is seldom taken into a Hessian."""
_CHAINED_FROM = 10
"""With fewer controls, the longer way through a hub tells more than a chain."""
_WORTH_SAVING = 1e6
"""Rows from which each step's estimates go to the checkpoint."""


def fit_sampled(
    data: Dataset,
    design: Design,
    options: EstimateOptions,
    penalty: Penalty | None,
    start: Pilot | None,
    errors_for: Sequence[Term],
    checkpoint: Checkpoint,
) -> Estimate:
    """Without a `penalty`, one is chosen by the options' rule."""
    assumed = penalty.ridge if penalty else options.ridge
    matched = options.sampler == "matched"
    steps = progress.Parts(2 * matched, 3 * (penalty is None), 2, 2)
    with steps[0]:
        pilot = _pilot(data, design, options, assumed, start, checkpoint, "pilot") if matched else None
    with ExitStack() as stack:
        drawn = stack.enter_context(draw(data, options, pilot))
        objective = Sampled(drawn.likelihood, design.with_intercept(drawn.likelihood.has_intercept))
        theta = _start(data, drawn, objective.design, pilot)
        if penalty is None:
            penalty, theta = _chosen_penalty(data, drawn, objective, theta, options, checkpoint)
        if pilot and _mismatched(assumed, penalty.ridge, design.size, data.cases):
            stack.close()
            pilot = _pilot(data, design, options, penalty.ridge, pilot, checkpoint, "second pilot")
            drawn = stack.enter_context(draw(data, options, pilot))

        log.info("Fitting %s with %s parameters", options.likelihood, f"{design.size:,}")
        strengths = penalty.strengths(objective.design, data.zeros)
        effort = effort_for(objective.design, drawn.rows, drawn.blocks.engine.seconds_per_pass)
        effort = replace(effort, skim=True, negligible=_NEGLIGIBLE_WEIGHT * penalty.ridge + effort.negligible)
        theta = np.array(checkpoint.load("estimates") or theta)
        slow = drawn.rows > _WORTH_SAVING or drawn.blocks.engine.seconds_per_pass
        keep = (lambda theta: checkpoint.save("estimates", theta.tolist())) if slow else (lambda theta: None)
        with steps[2]:
            solution = drawn.blocks.run(maximise(objective, strengths, theta, effort, keep=keep))
        few = stack.enter_context(thinning.thinned(data, drawn, design))
        facts = sampled_facts(solution.facts(penalty), few, pilot, objective.design, solution.theta)
        estimate = Estimate(objective.design, solution.theta, None, facts=facts, penalty=penalty)

        if options.standard_errors and objective.design.size <= covariance.MOST_PARAMETERS:
            log.info("Computing standard errors")
            sample = thinning.for_errors(data, drawn, few)
            whole, naive = covariance.full(
                objective, solution.theta, strengths, data, sample.blocks, sample.thinned
            )
            estimate = replace(estimate, covariance=whole, naive=None if data.sampling.simple else naive)
        elif errors_for:
            log.info("Computing standard errors of the chosen terms")
            positions = np.unique(np.concatenate([objective.design.positions(term) for term in errors_for]))
            matrix, solved = covariance.chosen(objective, solution, strengths, data, drawn.blocks, positions)
            warnings = () if solved else ("The standard errors did not converge. Try a larger --ridge.",)
            estimate = replace(estimate, covariance=matrix, warnings=warnings)
    return intercept_apart(estimate, registry.method(options.likelihood).reports_intercept)


def sampled_facts(
    solved: FitFacts, drawn: Drawn, pilot: Pilot | None, design: Design, theta: np.ndarray
) -> FitFacts:
    return replace(
        solved,
        rounds=pilot.rounds if pilot else (),
        round_controls=pilot.controls if pilot else None,
        pilot=tuple(np.round(pilot.theta, 2).tolist()) if pilot else None,
        chained=(pilot and pilot.chained) or None,
        log_pi=drawn.log_pi if drawn.log_pi != -math.inf else None,
        separated_share=_separated_share(drawn, design, theta),
    )


def _pilot(
    data: Dataset,
    design: Design,
    options: EstimateOptions,
    ridge: str | float,
    start: Pilot | None,
    checkpoint: Checkpoint,
    name: str,
) -> Pilot:
    def found() -> dict:
        pilot = find_pilot(data, design, options.model_copy(update={"ridge": ridge}), start)
        return {"theta": pilot.theta.tolist(), "rounds": pilot.rounds, "controls": pilot.controls}

    log.info("Finding a pilot for the matched controls")
    saved = checkpoint.once(name, found)
    chained = options.ridge == "auto" and options.controls >= _CHAINED_FROM
    return Pilot(design, np.array(saved["theta"]), tuple(saved["rounds"]), saved["controls"], chained)


def _chosen_penalty(
    data: Dataset,
    drawn: Drawn,
    objective: Sampled,
    start: np.ndarray,
    options: EstimateOptions,
    checkpoint: Checkpoint,
) -> tuple[Penalty, np.ndarray]:
    """The penalty, and estimates to start from."""

    def chosen() -> list:
        path = choose_ridge(data, drawn, objective, start, options)
        theta = start if path.theta is None else path.theta
        return [path.penalty.ridge, path.penalty.rule, path.penalty.path, theta.tolist()]

    ridge, rule, points, theta = checkpoint.once("ridge path", chosen)
    return Penalty(ridge, rule, tuple(points)), np.array(theta)


def _mismatched(assumed: str | float, chosen: float, parameters: int, cases: int) -> bool:
    """Whether the controls were matched to a model that is shrunk far more, or less, than the fit will be."""
    ratio = working_ridge(chosen, parameters, cases) / working_ridge(assumed, parameters, cases)
    return not 1 / _PILOT_MISMATCH < ratio < _PILOT_MISMATCH and cases < _RIDGE_IRRELEVANT * parameters


def _start(data: Dataset, drawn: Drawn, design: Design, pilot: Pilot | None) -> np.ndarray:
    if drawn.log_pi == 0:
        return _poisson_start(data, design)
    if not pilot and not design.has_intercept:
        return _UNIFORM_START * independence(data, design)
    return drawn.start(design, pilot)


def _poisson_start(data: Dataset, design: Design) -> np.ndarray:
    theta = independence(data, design)
    theta[0] = math.log(data.cases) + sum(
        math.log((m[0] + PSEUDO_COUNT) / (m + PSEUDO_COUNT).sum()) for m in data.margins
    )
    return theta


def intercept_apart(estimate: Estimate, reported: bool) -> Estimate:
    if not estimate.design.has_intercept:
        return estimate
    variance = estimate.covariance.block(np.array([0])) if estimate.covariance else None
    return replace(
        estimate,
        design=estimate.design.with_intercept(False),
        theta=estimate.theta[1:],
        covariance=estimate.covariance and estimate.covariance.without_first(),
        naive=estimate.naive and estimate.naive.without_first(),
        intercept=float(estimate.theta[0]) if reported else None,
        intercept_error=float(variance[0, 0]) ** 0.5 if reported and variance is not None else None,
    )


def _separated_share(drawn: Drawn, design: Design, theta: np.ndarray) -> float:
    """The share of pairs, or for zdpoi of cases, that the fit tells from controls with p > 0.999."""
    log_pi = drawn.log_pi

    def counts(block: Sample) -> tuple[float, float]:
        eta = design.log_rates(theta, block.cells)
        if isinstance(block, Strata):
            shifted = eta.reshape(len(block), -1) - block.offset
            times = np.ones(len(block)) if block.stands_for is None else block.stands_for
            return (shifted[:, :1] - shifted > _SEPARATED).sum(axis=1) @ times, times.sum() * (
                block.width - 1
            )
        eta = eta[block.frequency > 0]
        return int(((eta - (log_pi or 0) > _SEPARATED) & (eta < -_SEPARATED)).sum()), len(eta)

    separated, pairs = drawn.blocks.sum(counts)
    return float(separated / pairs)
