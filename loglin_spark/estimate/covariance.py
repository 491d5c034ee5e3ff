"""The covariance of the estimates: (H + 2ρI)⁻¹, or the sandwich."""

from functools import partial

import numpy as np
from scipy.linalg import lapack

from loglin_spark.engine.base import Blocks, Program
from loglin_spark.estimate.dataset import Dataset
from loglin_spark.estimate.newton import Solution
from loglin_spark.estimate.objective import DenseInformation, Sampled
from loglin_spark.estimate.penalty import PINNED
from loglin_spark.estimate.result import Covariance
from loglin_spark.estimate.sketching import Sketch
from loglin_spark.likelihood.curvature import Contrasts
from loglin_spark.likelihood.sandwich import Meat, by_bands, projected_meat
from loglin_spark.table.gram import symmetric
from loglin_spark.table.samples import Sample, Strata

MOST_PARAMETERS = 8000
"""The largest model whose Hessian is ever formed."""
_TOLERANCE, _MOST_STEPS = 1e-5, 500
"""Of conjugate gradients: the residual, relative to its first size, and when to give up."""


def inverted(information: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    if not len(penalty):
        return information
    inverse = lapack.dpotri(DenseInformation(information).cholesky(penalty), lower=1, overwrite_c=1)[0]
    inverse = symmetric(inverse.T)
    inverse[penalty >= PINNED] = inverse[:, penalty >= PINNED] = 0
    return inverse


def edf(information: np.ndarray, penalty: np.ndarray) -> float:
    """tr((H + 2ρI)⁻¹ H)."""
    return float(np.vdot(inverted(information, penalty), information))


def sandwich(influence: np.ndarray, meat: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    """A⁻¹ (J + 2ρI) A⁻¹, where `influence` is A⁻¹ = (H + 2ρI)⁻¹. That is A⁻¹ itself if J = H.

    Without the 2ρI, an effect that only the ridge holds in place would seem precisely known.
    """
    return influence @ (meat + np.diag(_prior_precision(penalty))) @ influence.T


def _prior_precision(penalty: np.ndarray) -> np.ndarray:
    return np.where(penalty < PINNED, 2 * penalty, 0)


def needs_sandwich(objective: Sampled, data: Dataset, blocks: Blocks[Sample]) -> bool:
    if objective.likelihood.composite or not data.sampling.simple:
        return True
    shared = data.census.rows < data.cases
    return (
        shared and blocks.sum(lambda block: int(isinstance(block, Strata) and block.frequency.max() > 1)) > 0
    )


def moments(
    objective: Sampled, theta: np.ndarray, data: Dataset, blocks: Blocks[Sample], robust: bool, thinned: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """H, and J if `robust`."""
    sampling, design, likelihood = data.sampling, objective.design, objective.likelihood
    sketch = Sketch(design, data.cases)

    def matrices(band: range, block: Sample) -> tuple[np.ndarray, Meat | None]:
        eta = design.log_rates(theta, block.cells)
        curvature = likelihood.derivatives(block, eta).curvature
        if thinned and isinstance(curvature, Contrasts):
            information = sketch.information(block, curvature, band) * sketch.inflation
        else:
            information = curvature.information(design, block.cells, band)
        if robust and thinned and block.frequency.max() == 1:
            return information, Meat(sketch.meat(block, likelihood.random_residual(block, eta), band), {}, {})
        return information, likelihood.meat(block, design, eta, sampling, band) if robust else None

    information, meat = by_bands(design.size, lambda band: blocks.sum(partial(matrices, band)))
    return information, meat and meat.matrix(data.sampling)


def full(
    objective: Sampled,
    theta: np.ndarray,
    penalty: np.ndarray,
    data: Dataset,
    blocks: Blocks[Sample],
    thinned: bool = False,
) -> tuple[Covariance, Covariance | None]:
    """The covariance and, if that is a sandwich, its bread."""
    information, meat = moments(
        objective, theta, data, blocks, needs_sandwich(objective, data, blocks), thinned
    )
    bread = inverted(information, penalty)
    if meat is None:
        return Covariance.full(bread), None
    return Covariance.full(sandwich(bread, meat, penalty)), Covariance.full(bread)


def chosen(
    objective: Sampled,
    solution: Solution,
    penalty: np.ndarray,
    data: Dataset,
    blocks: Blocks[Sample],
    positions: np.ndarray,
) -> tuple[Covariance, bool]:
    """The covariance of a few parameters, with no dense Hessian, and whether the solver converged."""
    targets = np.zeros((len(positions), objective.design.size))
    targets[np.arange(len(positions)), positions] = penalty[positions] < PINNED
    columns, solved = blocks.run(conjugate_gradients(objective, solution, penalty, targets, _TOLERANCE))
    if not needs_sandwich(objective, data, blocks):
        return Covariance(positions, (columns[:, positions] + columns[:, positions].T) / 2), solved
    theta, sampling, design = solution.theta, data.sampling, objective.design

    def meat(block: Sample) -> Meat:
        residual = objective.likelihood.random_residual(block, design.log_rates(theta, block.cells))
        changes = np.column_stack([design.log_rates(column, block.cells) for column in columns])
        return projected_meat(block, changes, residual, sampling)

    matrix = blocks.sum(meat).matrix(data.sampling)
    matrix += columns * _prior_precision(penalty) @ columns.T
    return Covariance(positions, matrix), solved


def conjugate_gradients(
    objective: Sampled, solution: Solution, penalty: np.ndarray, targets: np.ndarray, tolerance: float
) -> Program[tuple[np.ndarray, bool]]:
    """(H + 2ρI)⁻¹ t for each row t of `targets`, and whether all converged. One pass serves every row."""
    solve = solution.information.inverse(penalty)
    answers, left = np.zeros_like(targets), targets.copy()
    directions = np.array([solve(row) for row in left])
    size = (left * directions).sum(axis=1)
    goal = tolerance**2 * size
    for _ in range(_MOST_STEPS):
        going = np.flatnonzero(size > goal)
        if not len(going):
            return answers, True
        moving = directions[going]
        turned = (yield partial(objective.times, solution.theta, moving)) + 2 * penalty * moving
        length = (size[going] / (moving * turned).sum(axis=1))[:, None]
        answers[going] += length * moving
        left[going] -= length * turned
        solved = np.array([solve(row) for row in left[going]])
        new_size = (left[going] * solved).sum(axis=1)
        directions[going] = solved + (new_size / size[going])[:, None] * moving
        size[going] = new_size
    return answers, False
