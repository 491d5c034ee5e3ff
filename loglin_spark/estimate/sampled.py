"""Fitting a likelihood of cases and controls."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from loglin_spark.checkpoint import Checkpoint
from loglin_spark.engine.base import Blocks
from loglin_spark.errors import InputError
from loglin_spark.estimate import covariance, ridge
from loglin_spark.estimate.dataset import Dataset
from loglin_spark.estimate.newton import Solution, maximise, penalty_of
from loglin_spark.estimate.objective import NEWTON, DenseInformation, Sampled, effort_for
from loglin_spark.estimate.pilot import Pilot, find_pilot, independence, working_ridge
from loglin_spark.estimate.result import Estimate
from loglin_spark.estimate.sampling import Drawn, draw
from loglin_spark.estimate.termwise import own_tables
from loglin_spark.likelihood.sandwich import meat_by_table
from loglin_spark.options.fit import EstimateOptions
from loglin_spark.progress import log
from loglin_spark.table import keys
from loglin_spark.table.design import Design
from loglin_spark.table.samples import Sample, Strata
from loglin_spark.table.terms import Term
from loglin_spark.table.zeros import Zeros

_PATH_CODES = 4e7
"""The ridge is chosen on a subsample where the cases and controls have more codes than this."""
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
        return Pilot(design, np.array(saved["theta"]), tuple(saved["rounds"]))

    pilot = pilot_from("pilot", options, start) if options.sampler == "matched" else None
    with ExitStack() as stack:
        drawn = stack.enter_context(draw(data, options, pilot))
        objective = Sampled(drawn.likelihood, design.with_intercept(drawn.likelihood.has_intercept))
        theta = drawn.start(objective.design, pilot)
        if drawn.log_pi == 0:
            theta = _poisson_start(data, objective.design)
        elif not pilot and not objective.design.has_intercept:
            theta = 0.35 * independence(data, design)  # Separated data need only a part of the margins' odds.
        chosen = checkpoint.once("ridge", lambda: _ridge_as_json(data, drawn, objective, theta, options))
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
        theta = np.array(checkpoint.load("estimates") or chosen["theta"] or theta)
        slow = drawn.rows > 1e6 or drawn.blocks.engine.seconds_per_pass
        keep = (lambda theta: checkpoint.save("estimates", theta.tolist())) if slow else (lambda theta: None)
        solution = drawn.blocks.run(maximise(objective, penalty, theta, effort, keep=keep))
        facts = {
            "ridge": chosen["ridge"],
            "ridge_path": chosen["path"],
            "rounds": list(pilot.rounds) if pilot else [],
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
    return {"theta": pilot.theta.tolist(), "rounds": pilot.rounds}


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


@dataclass(frozen=True)
class _Problem:
    """The ridge path's view of a sample that fits in one task."""

    objective: Sampled
    zeros: Zeros
    start: np.ndarray
    blocks: Blocks[Sample]

    @cached_property
    def _size(self) -> tuple[float, int]:
        return self.blocks.sum(lambda block: (block.frequency @ block.weight, len(block.cells))) or (0.0, 0)

    @property
    def cases(self) -> float:
        return self._size[0]

    def _penalty(self, strength: float) -> np.ndarray:
        return penalty_of(self.objective.design, strength, self.zeros)

    def solve(self, strength: float, previous: Solution | None) -> Solution:
        effort = effort_for(self.objective.design, self._size[1], 0.0)
        start, information = (previous.theta, previous.information) if previous else (self.start, None)
        program = maximise(self.objective, self._penalty(strength), start, effort, ridge.ENOUGH, information)
        return self.blocks.run(program)

    def deviance(self, theta: np.ndarray) -> float:
        value = self.blocks.sum(lambda block: self.objective.derivatives(theta, block).value) or 0.0
        return self.objective.likelihood.deviance(value, self.cases)

    def dispersion(self, strength: float, clustered: bool) -> float:
        """About tr(H⁻¹J) / tr(H⁻¹H), term by term."""
        design, likelihood = self.objective.design, self.objective.likelihood
        theta, local = self.solve(strength, None).theta, own_tables(design)

        def squares(block: Sample) -> tuple[np.ndarray, np.ndarray]:
            eta = design.log_rates(theta, block.cells)
            meat = meat_by_table(block, local.tables, likelihood.random_residual(block, eta), clustered)
            return meat, likelihood.derivatives(block, eta).curvature.by_table(local.tables, block.cells)

        both, traces = self.blocks.sum(squares), np.full(2, 1e-9)
        for batch in local.batches(both[1], self._penalty(strength), strength):
            traces += [batch.traces(local.squares(x, batch.numbers)).sum() for x in both]
        return float(traces[0] / traces[1])

    def edf(self, solution: Solution, strength: float) -> float:
        penalty = self._penalty(strength)
        if len(penalty) <= 1200:
            information = self.blocks.run(self.objective.evaluate(solution.theta, NEWTON)).information
            assert isinstance(information, DenseInformation)
            return covariance.edf(information.matrix, penalty)
        # Hutchinson's estimate of the trace. The same signs at every ridge make its error smooth.
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (2, len(penalty))) * np.sqrt(2 * penalty)
        solved, _ = self.blocks.run(
            covariance.conjugate_gradients(self.objective, solution, penalty, probes, 0.01)
        )
        return len(penalty) - float((probes * solved).sum(axis=1).mean())


def _ridge_as_json(
    data: Dataset, drawn: Drawn, objective: Sampled, start: np.ndarray, options: EstimateOptions
) -> dict:
    if not isinstance(options.ridge, str):
        return {"ridge": options.ridge, "path": [], "theta": None}
    log.info("Choosing the ridge by %s", options.ridge.upper())
    share = _PATH_CODES / (drawn.rows * max(len(data.domain), 24))
    problem = partial(_Problem, objective, data.zeros, start)
    legs = ridge.legs(working_ridge(options.ridge, objective.design.size, data.cases), ridge.LOWEST_SAFE)
    folds, salt = options.folds, keys.stream(options.seed, "folds")

    def fold(blocks: Blocks[Sample], number: int) -> tuple[dict[float, float], float]:
        def units(block: Sample, inside: bool) -> list[Sample]:
            return _some(block, ((keys.uniforms(block.key, salt) * folds).astype(int) == number) == inside)

        training, test = (problem(blocks.map(partial(units, inside=side)).keep()) for side in (False, True))
        if not training.cases:
            raise InputError("There are too few cases or clusters for --ridge cv. Use gcv, or a number.")
        return ridge.held_out(training, test, legs), test.cases

    clustered, simple = (
        data.clustered,
        not (objective.likelihood.composite or data.weighted or data.clustered),
    )

    def walked(blocks: Blocks[Sample], leg: Sequence[float]) -> list:
        whole = problem(blocks)
        return ridge.gcv_leg(whole, leg, 1.0 if simple else whole.dispersion(legs[0][0], clustered))

    with drawn.blocks.map(partial(_thinned, share=share)) as sample:
        if options.ridge == "gcv":
            path = ridge.by_gcv(sample.tasks(walked, legs))
        else:
            deviances, cases = zip(*sample.tasks(fold, range(folds)), strict=True)
            path = ridge.by_cross_validation(list(deviances), sum(cases))
    return {
        "ridge": path.ridge,
        "path": path.points,
        "theta": None if path.theta is None else path.theta.tolist(),
    }


def _thinned(block: Sample, share: float) -> list[Sample]:
    if share >= 1:
        return [block]
    # The key treats a stratum's rows alike, so the thinned conditional likelihood is still exact.
    unit_keys = keys.cell_keys(block.cells).reshape(len(block), -1).sum(axis=1, dtype=np.uint64)
    return _some(block, keys.uniforms(unit_keys, np.uint64(0)) < share)


def _some(block: Sample, wanted: np.ndarray) -> list[Sample]:
    return [block.take(np.flatnonzero(wanted))] if wanted.any() else []
