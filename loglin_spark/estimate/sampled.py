"""Fitting a likelihood of cases and controls."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from loglin_spark.checkpoint import Checkpoint
from loglin_spark.estimate import covariance
from loglin_spark.estimate.dataset import Dataset
from loglin_spark.estimate.newton import maximise, penalty_of
from loglin_spark.estimate.objective import Sampled, effort_for
from loglin_spark.estimate.pilot import Pilot, find_pilot, independence, working_ridge
from loglin_spark.estimate.result import Estimate
from loglin_spark.estimate.sampled_ridge import choose_ridge
from loglin_spark.estimate.sampling import Drawn, draw
from loglin_spark.options.fit import EstimateOptions
from loglin_spark.progress import log
from loglin_spark.table.design import Design
from loglin_spark.table.samples import Sample, Strata
from loglin_spark.table.terms import Term

_SEPARATED = math.log(999)


def fit_sampled(
    data: Dataset,
    design: Design,
    options: EstimateOptions,
    start: Pilot | None,
    errors_for: Sequence[Term],
    checkpoint: Checkpoint,
) -> Estimate:
    def pilot_from(name: str, settings: EstimateOptions, start: Pilot | None) -> Pilot:
        log.info("Finding a pilot for the matched controls")
        saved = checkpoint.once(name, lambda: _pilot_as_json(data, design, settings, start))
        return Pilot(design, np.array(saved["theta"]), tuple(saved["rounds"]), saved["controls"])

    pilot = pilot_from("pilot", options, start) if options.sampler == "matched" else None
    with ExitStack() as stack:
        drawn = stack.enter_context(draw(data, options, pilot))
        objective = Sampled(drawn.likelihood, design.with_intercept(drawn.likelihood.has_intercept))
        theta = drawn.start(objective.design, pilot)
        if drawn.log_pi == 0:
            theta = _poisson_start(data, objective.design)
        elif not pilot and not objective.design.has_intercept:
            theta = 0.35 * independence(data, design)  # Separated data need only a part of the margins' odds.
        chosen = checkpoint.once("ridge", lambda: choose_ridge(data, drawn, objective, theta, options))
        assumed, needed = (
            working_ridge(rule, design.size, data.cases) for rule in (options.ridge, chosen["ridge"])
        )
        if pilot and not 0.4 < needed / assumed < 2.5 and data.cases < 100 * design.size:
            # The controls were matched to a model that is shrunk far more, or less, than the fit will be.
            stack.close()
            pilot = pilot_from("second pilot", options.model_copy(update={"ridge": chosen["ridge"]}), pilot)
            drawn = stack.enter_context(draw(data, options, pilot))
        penalty = penalty_of(objective.design, chosen["ridge"], data.zeros)
        log.info("Fitting %s with %s parameters", options.likelihood, f"{design.size:,}")
        effort = effort_for(objective.design, drawn.rows, drawn.blocks.engine.seconds_per_pass)
        effort = replace(effort, skim=True, negligible=1e-3 * chosen["ridge"] + effort.negligible)
        theta = np.array(checkpoint.load("estimates") or chosen["theta"] or theta)
        slow = drawn.rows > 1e6 or drawn.blocks.engine.seconds_per_pass
        keep = (lambda theta: checkpoint.save("estimates", theta.tolist())) if slow else (lambda theta: None)
        solution = drawn.blocks.run(maximise(objective, penalty, theta, effort, keep=keep))
        facts = {
            "ridge": chosen["ridge"],
            "ridge_rule": chosen["rule"],
            "ridge_path": chosen["path"],
            "rounds": list(pilot.rounds) if pilot else [],
            "round_controls": pilot.controls if pilot else None,
            "pilot": np.round(pilot.theta, 2).tolist() if pilot else None,
            "log_pi": drawn.log_pi if drawn.log_pi != -math.inf else None,
            "separated_share": _separated_share(drawn, objective.design, solution.theta),
        } | solution.facts()
        estimate = Estimate(objective.design, solution.theta, None, facts=facts)
        if options.standard_errors and objective.design.size <= covariance.MOST_PARAMETERS:
            log.info("Computing standard errors")
            matrix = covariance.full(objective, solution.theta, penalty, data, drawn.blocks)
            estimate = replace(estimate, covariance=matrix)
        elif errors_for:
            log.info("Computing standard errors of the chosen terms")
            positions = np.unique(np.concatenate([objective.design.positions(term) for term in errors_for]))
            matrix, solved = covariance.chosen(objective, solution, penalty, data, drawn.blocks, positions)
            warnings = () if solved else ("The standard errors did not converge. Try a larger --ridge.",)
            estimate = replace(estimate, covariance=matrix, warnings=warnings)
    return _intercept_apart(estimate, reported=options.likelihood == "zdpoi")


def _pilot_as_json(data: Dataset, design: Design, options: EstimateOptions, start: Pilot | None) -> dict:
    pilot = find_pilot(data, design, options, start)
    return {"theta": pilot.theta.tolist(), "rounds": pilot.rounds, "controls": pilot.controls}


def _poisson_start(data: Dataset, design: Design) -> np.ndarray:
    theta = independence(data, design)
    theta[0] = math.log(data.cases) + sum(math.log((m[0] + 0.5) / (m + 0.5).sum()) for m in data.margins)
    return theta


def _intercept_apart(estimate: Estimate, reported: bool) -> Estimate:
    if not estimate.design.has_intercept:
        return estimate
    variance = estimate.covariance.block(np.array([0])) if estimate.covariance else None
    return replace(
        estimate,
        design=estimate.design.with_intercept(False),
        theta=estimate.theta[1:],
        covariance=estimate.covariance and estimate.covariance.without_first(),
        intercept=float(estimate.theta[0]) if reported else None,
        intercept_error=float(variance[0, 0]) ** 0.5 if reported and variance is not None else None,
    )


def _separated_share(drawn: Drawn, design: Design, theta: np.ndarray) -> float:
    """The share of pairs, or for zdpoi of cases, that the fit tells from controls with p > 0.999."""
    log_pi = drawn.log_pi

    def counts(block: Sample) -> tuple[int, int]:
        eta = design.log_rates(theta, block.cells)
        if isinstance(block, Strata):
            shifted = eta.reshape(len(block), -1) - block.offset
            return int((shifted[:, :1] - shifted > _SEPARATED).sum()), len(block) * (block.width - 1)
        eta = eta[block.frequency > 0]
        return int(((eta - (log_pi or 0) > _SEPARATED) & (eta < -_SEPARATED)).sum()), len(eta)

    separated, pairs = drawn.blocks.sum(counts)
    return separated / pairs
