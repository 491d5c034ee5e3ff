"""Fitting the exact Poisson and multinomial likelihoods, on any table whose graph allows it."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from loglin_spark.distribution import moments
from loglin_spark.distribution.junction_tree import JunctionTree
from loglin_spark.engine.base import Program
from loglin_spark.errors import InputError
from loglin_spark.estimate import covariance, ridge
from loglin_spark.estimate.dataset import Dataset
from loglin_spark.estimate.moments import Moments
from loglin_spark.estimate.newton import Solution, finish, maximise
from loglin_spark.estimate.objective import (
    NEWTON,
    DenseInformation,
    Effort,
    Evaluation,
    InCoordinates,
    projected,
)
from loglin_spark.estimate.penalty import ADAPTIVE, PINNED, Penalty
from loglin_spark.estimate.pilot import independence, working_ridge
from loglin_spark.estimate.posterior import errors_under, settled
from loglin_spark.estimate.prior import Prior
from loglin_spark.estimate.result import Covariance, Estimate
from loglin_spark.likelihood import registry
from loglin_spark.likelihood.multinomial import Multinomial
from loglin_spark.likelihood.sandwich import Meat, joined, meat_of
from loglin_spark.options.fit import EstimateOptions
from loglin_spark.progress import log
from loglin_spark.table import keys
from loglin_spark.table.cases import Cases
from loglin_spark.table.design import Design
from loglin_spark.table.gram import bands
from loglin_spark.table.samples import Sample
from loglin_spark.table.zeros import Zeros

_CHEAP_HESSIAN = 3e6
"""Clique cells times parameters, under which every step gets a new Hessian."""
_RANK_TOLERANCE = 1e-10
_REUSE_HESSIAN = 0.75
"""How far λ may move before a dear Hessian is computed again."""


def exact_tree(design: Design, zeros: Zeros) -> JunctionTree | None:
    """The junction tree, if an exact fit through it is affordable."""
    tree = JunctionTree.of(design, zeros) if design.size <= covariance.MOST_PARAMETERS else None
    return tree if tree and moments.affordable(tree) else None


@dataclass(frozen=True)
class _Problem:
    """`saturated` is the log-likelihood of the model that fits every cell."""

    likelihood: Multinomial
    start: np.ndarray
    saturated: float = 0.0

    @property
    def design(self) -> Design:
        return self.likelihood.tree.design

    @property
    def cases(self) -> float:
        return self.likelihood.cases

    def evaluate(self, theta: np.ndarray, effort: Effort | None) -> Program[Evaluation]:
        yield from ()
        value, score, information = self.likelihood.derivatives(theta, effort is not None)
        return Evaluation(value, score, None if information is None else DenseInformation(information))

    def penalty(self, strength: float) -> np.ndarray:
        return Penalty(strength).strengths(self.design, self.likelihood.tree.zeros)

    def solve(
        self, strength: float, previous: Solution | None, enough: float | None = ridge.ENOUGH
    ) -> Solution:
        start, information = (previous.theta, previous.information) if previous else (self.start, None)
        return finish(maximise(self, self.penalty(strength), start, self.effort, enough, information))

    def solve_under(self, prior: Prior) -> Solution:
        objective = InCoordinates(self, prior.coordinates.matrix(self.design))
        return finish(prior.maximum(objective, prior.start, self.effort))

    @property
    def effort(self) -> Effort:
        cheap = self.likelihood.tree.cells * self.design.size < _CHEAP_HESSIAN
        return NEWTON if cheap else Effort(dense=True, reuse=_REUSE_HESSIAN)

    def deviance(self, theta: np.ndarray) -> float:
        log_z = self.likelihood.tree.calibrate(theta).log_z
        return float(2 * (self.saturated - self.likelihood.totals @ theta + self.cases * log_z))

    def information(self, theta: np.ndarray) -> np.ndarray:
        return self.cases * moments.covariance(self.likelihood.tree.calibrate(theta))

    def edf(self, solution: Solution, strength: float) -> float:
        # The solver's last Hessian is at most a short step old.
        assert isinstance(solution.information, DenseInformation)
        return covariance.edf(solution.information.matrix, self.penalty(strength))


def fit_exact(
    data: Dataset, design: Design, options: EstimateOptions, penalty: Penalty | None, exists: bool
) -> Estimate:
    """`exists` says that no empty margin stands in the way of an unpenalised estimate."""
    tree = exact_tree(design, data.zeros)
    if tree is None:
        raise InputError(
            f"The model ({design.size:,} parameters) is too large or too densely connected for an exact "
            f"{options.likelihood} fit in memory. Use --likelihood ncc, which fits any graph."
        )
    log.info("Fitting the exact likelihood with %s parameters", f"{design.size:,}")
    with _by_cell(data) as cells:
        totals, entropy = cells.blocks.sum(
            lambda cases: (design.totals(cases.cells, cases.mass), cases.mass @ np.log(cases.mass))
        )
        saturated = entropy - data.cases * math.log(data.cases)
        problem = _Problem(Multinomial(tree, totals, data.cases), independence(data, design), saturated)
        path = ridge.Path(penalty) if penalty else _path(problem, data, options, exists)
        if path.penalty.prior:
            prior, solution = settled(path.penalty, path.penalty.prior, problem.solve_under)
            loading = prior.coordinates.matrix(design)
            theta = loading @ solution.theta
        else:
            start = problem.start if path.theta is None else path.theta
            solution = replace(problem, start=start).solve(path.penalty.ridge, None, enough=None)
            theta = solution.theta
        model = tree.calibrate(theta)
        intercept = math.log(data.cases) - model.log_z
        pearson = _pearson(cells, design, theta, intercept)

    strengths = path.penalty.strengths(design, data.zeros)
    parameters = int((strengths < PINNED).sum())
    if path.penalty.prior and path.penalty.rule != ADAPTIVE:
        parameters = _rank(projected(problem.information(theta), loading)) if data.zeros else loading.shape[1]
    facts = replace(
        solution.facts(path.penalty),
        log_likelihood=solution.value,
        deviance=max(0.0, 2 * (saturated - solution.value)),
        pearson=pearson,
        df_residual=data.zeros.possible_cells - 1 - parameters,
    )
    poisson = registry.method(options.likelihood).reports_intercept
    estimate = Estimate(
        design, theta, None, intercept if poisson else None, facts=facts, penalty=path.penalty
    )
    if not options.standard_errors:
        return estimate

    information, mean = problem.information(theta), model.mean()
    meat = None if data.sampling.simple else _meat(data, design, mean)
    if path.penalty.prior:
        robust = None if meat is None else projected(meat[1:, 1:], loading)
        found = Moments(projected(information, loading), robust)
        errors, shrunk, effective = errors_under(
            prior, loading, np.arange(loading.shape[1]), found, prior.dispersion, data.cases
        )
        assert shrunk.posterior is not None
        estimate = replace(
            estimate, covariance=errors, shrunk=shrunk, facts=replace(facts, effective_parameters=effective)
        )
        if meat is not None and path.penalty.rule != ADAPTIVE:
            estimate = replace(estimate, naive=shrunk.posterior)
        along = mean @ loading
        variance, sensitivity = (
            along @ errors.matrix @ along,
            loading @ (shrunk.posterior.matrix @ along) / prior.dispersion,
        )
    else:
        bread = covariance.inverted(information, strengths)
        matrix = bread if meat is None else covariance.sandwich(bread, meat[1:, 1:], strengths)
        estimate = replace(
            estimate,
            covariance=Covariance.full(matrix),
            naive=None if meat is None else Covariance.full(bread),
        )
        variance, sensitivity = mean @ matrix @ mean, bread @ mean
    # The intercept is log N − log Z, and under weights or clusters N varies together with λ.
    variance += (
        1 / data.cases
        if meat is None
        else (meat[0, 0] / data.cases - 2 * sensitivity @ meat[0, 1:]) / data.cases
    )
    return replace(estimate, intercept_error=math.sqrt(max(0.0, variance)) if poisson else None)


def _rank(information: np.ndarray) -> int:
    return int(
        np.linalg.matrix_rank(information, _RANK_TOLERANCE * np.abs(information).max(), hermitian=True)
    )


def _by_cell(data: Dataset) -> Dataset:
    """The data with one row for each cell. Weights and clusters otherwise give a cell several."""
    if data.census.rows == data.census.cells:
        return data.view()

    def merged(pieces: list[Cases]) -> list[Cases]:
        cases = Cases.concatenate(pieces)
        _, first, which = np.unique(keys.cell_keys(cases.cells), return_index=True, return_inverse=True)
        count = np.bincount(which, cases.count)
        return [Cases.of(cases.cells[first], count, np.bincount(which, cases.mass) / count)]

    return replace(data, held=data.by_cell(merged).keep())


def _pearson(cells: Dataset, design: Design, theta: np.ndarray, intercept: float) -> float | None:
    """Σ (n − μ)² / μ over the whole table, which is Σ n² / μ over the occupied cells, less N."""

    def ratios(cases: Cases) -> float:
        with np.errstate(over="ignore"):
            return float(
                np.exp(2 * np.log(cases.mass) - intercept - design.log_rates(theta, cases.cells)).sum()
            )

    statistic = cells.blocks.sum(ratios) - cells.cases
    return max(0.0, statistic) if math.isfinite(statistic) else None


def _meat(data: Dataset, design: Design, mean: np.ndarray) -> np.ndarray:
    """J, from each case's score w (1, m − E m)."""
    extended, sampling = design.with_intercept(), data.sampling

    def meat(band: range, cases: Cases) -> Meat:
        replicates = cases.replicates if sampling.replicates else None
        block = Sample(
            cases.cells, cases.count.astype(float), cases.weight, cases.cluster, replicates=replicates
        )
        return meat_of(block, extended, cases.mass, sampling, np.append(0, mean), band)

    return joined([data.blocks.sum(partial(meat, band)) for band in bands(extended.size)]).matrix(sampling)


def _dispersion(problem: _Problem, data: Dataset, strength: float) -> float:
    """The mean design effect: how much weights and clusters inflate the variance of the estimates."""
    if data.sampling.simple or not problem.design.size:
        return 1.0
    theta = problem.solve(strength, None).theta
    information = problem.information(theta)
    bread = covariance.inverted(information, problem.penalty(strength))
    robust = (
        bread @ _meat(data, problem.design, problem.likelihood.tree.calibrate(theta).mean())[1:, 1:] @ bread
    )
    return float(np.vdot(robust, information) / np.vdot(bread @ information @ bread, information))


def _path(problem: _Problem, data: Dataset, options: EstimateOptions, exists: bool) -> ridge.Path:
    rule = ridge.rule_for(options, problem.design.size, data)
    log.info("Choosing the ridge by %s", rule.upper())
    legs = ridge.legs(
        working_ridge(options.ridge, problem.design.size, data.cases), 0 if exists else ridge.LOWEST_SAFE
    )
    if rule == "gcv":
        dispersion = _dispersion(problem, data, legs[0][0])
        return ridge.by_gcv([ridge.gcv_leg(problem, leg, dispersion) for leg in legs])
    design, shares, clustered = problem.design, [1 / options.folds] * options.folds, data.sampling.clustered
    salt = keys.stream(options.seed, "folds")
    parts = data.blocks.sum(
        lambda cases: tuple(
            (design.totals(fold.cells, fold.mass), fold.mass.sum())
            for fold in cases.folds(shares, salt, clustered)
        )
    )
    whole = problem.likelihood
    if max(cases for _, cases in parts) >= data.cases * (1 - 1e-9):
        raise InputError("There are too few cases or clusters for --ridge cv. Use gcv, or a number.")

    def fold(part: tuple[np.ndarray, float]) -> dict[float, float]:
        training = Multinomial(whole.tree, whole.totals - part[0], whole.cases - part[1])
        test = Multinomial(whole.tree, *part)
        return ridge.held_out(_Problem(training, problem.start), _Problem(test, problem.start), legs)

    return ridge.by_cross_validation(data.held.engine.tasks(fold, parts), data.cases)
