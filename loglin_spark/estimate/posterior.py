"""What exact and sampled fits share under a prior: the solver's turns, and the covariance."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from loglin_spark.estimate.covariance import inverted
from loglin_spark.estimate.moments import Moments
from loglin_spark.estimate.newton import Solution
from loglin_spark.estimate.penalty import Penalty
from loglin_spark.estimate.prior import Prior
from loglin_spark.estimate.result import Factored, Shrunk

_MOST_RESCORINGS = 200


def settled(penalty: Penalty, prior: Prior, solve: Callable[[Prior], Solution]) -> tuple[Prior, Solution]:
    """Solve. Scores that are being estimated are turned toward the fit, until they rest."""
    for _ in range(_MOST_RESCORINGS):
        solution = solve(prior)
        prior = replace(prior, start=solution.theta)
        if not penalty.rescored or (better := penalty.rescored(prior)) is None:
            return prior, solution
        last, prior = prior, better
    return last, replace(solution, max_score=max(solution.max_score, 1.0))


def errors_under(
    prior: Prior,
    loading: sparse.csr_matrix,
    joint: np.ndarray,
    moments: Moments,
    dispersion: float,
    cases: int,
    known: Sequence[int] | np.ndarray | None = None,
) -> tuple[Factored, Shrunk, float]:
    """The covariance A⁻¹ (J + d² P) A⁻¹, the fit as tests need it, and its effective number of parameters.

    P is the prior's precision, and A = H + d P. The likelihood counts 1 / d as much against the prior because
    its score varies d times as much as its information says.
    """
    precision = dispersion / prior.variances[joint]
    bread = inverted(moments.information, precision / 2)
    alone = 1 / (prior.information * cases / prior.dispersion + 1 / prior.variances)
    positions = np.arange(loading.shape[0]) if known is None else np.asarray(known)
    posterior = Factored(positions, dispersion * bread, loading, joint, alone)
    covariance = posterior
    if moments.meat is not None:
        filling = moments.meat + np.diag(dispersion * precision)
        covariance = replace(posterior, matrix=bread @ filling @ bread)
    variances = alone.copy()
    variances[joint] = np.diag(posterior.matrix)
    effective = float((1 - variances / prior.variances).sum())
    if centre := prior.centre:
        covariance, posterior = (
            replace(own, matrix=own.matrix + np.diag(centre.errors[joint]), alone=own.alone + centre.errors)
            for own in (covariance, posterior)
        )
        prior = replace(prior, variances=prior.variances + centre.prior)
    return covariance, Shrunk(prior, prior.start, posterior), effective
