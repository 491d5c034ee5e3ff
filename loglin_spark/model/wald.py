"""Standard errors and Wald tests, from the covariance."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from loglin_spark.estimate.penalty import ADAPTIVE
from loglin_spark.estimate.result import Covariance, Estimate, Factored, Shrunk
from loglin_spark.model.contrasts import Centring
from loglin_spark.model.fitted import TermErrors
from loglin_spark.table.terms import Term

_NO_INFORMATION = 1e-15


def precision(covariance: np.ndarray) -> tuple[np.ndarray, int]:
    """A generalised inverse, and the rank. Aliased parameters and few clusters make a covariance singular."""
    scale = np.sqrt(np.diag(covariance).clip(0))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    kept = values > 1e-11 * max(values.max(initial=0), 1e-300)
    root = vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]
    return root @ root.T, int(kept.sum())


def wald_test(
    estimate: np.ndarray, total: np.ndarray, between: np.ndarray | None = None, imputations: int = 1
) -> tuple[float, int, float]:
    """The statistic, its df and p-value. `between` is the part of the `total` covariance due to imputation.

    With it, this is the D1 test of Li, Raghunathan and Rubin, and the statistic is df times their F.
    """
    inverse, df = precision(total if between is None else total - between)
    statistic = float(estimate @ inverse @ estimate)
    increase = float(np.vdot(inverse, between)) / df if between is not None and df else 0.0
    if increase < 1e-12:
        return statistic, df, float(special.chdtrc(df, statistic)) if df else 1.0
    statistic /= 1 + increase
    return statistic, df, _p_value(statistic, df, increase, imputations)


def _p_value(statistic: float, df: float, increase: float, imputations: int) -> float:
    """`increase` is the share by which imputation raises the variance."""
    if increase < 1e-12:
        return float(special.chdtrc(df, statistic))
    t = df * (imputations - 1)
    spare = (
        4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
        if t > 4
        else t * (1 + 1 / df) * (1 + 1 / increase) ** 2 / 2
    )
    return float(special.fdtrc(df, spare, statistic / df))


def shrunk_test(
    shrunk: Shrunk,
    terms: Sequence[Term],
    total: Factored,
    between: Covariance | None = None,
    imputations: int = 1,
) -> tuple[float, float, float]:
    """The test that these terms vanish, on the degrees of freedom that their prior lets them use.

    With Σ the posterior covariance and P the prior precision, βᵀ Σ⁻¹ β is a weighted sum of χ² under the null,
    where β has the covariance `total` less Σ P Σ. It is rescaled to the χ² that has its first three moments.
    """
    assert shrunk.posterior is not None
    own = shrunk.prior.coordinates.positions(terms)
    posterior, beta = shrunk.posterior.among(own), shrunk.beta[own]
    weighed = np.linalg.solve(posterior, total.among(own)) - posterior / shrunk.prior.variances[own, None]
    square = weighed @ weighed
    mean, second, third = np.trace(weighed), np.trace(square), np.vdot(square, weighed.T)
    if min(mean, second, third) < _NO_INFORMATION:
        return 0.0, 0.0, 1.0
    df = float(second**3 / third**2)
    statistic = max(0.0, float((beta @ np.linalg.solve(posterior, beta) - mean) * second / third) + df)
    extra = np.trace(np.linalg.solve(posterior, between.among(own))) if isinstance(between, Factored) else 0.0
    return (
        statistic,
        df,
        _p_value(statistic, df, float(extra / max(mean - extra, _NO_INFORMATION)), imputations),
    )


def rubin_df(missing_information: np.ndarray, imputations: int) -> np.ndarray:
    """The degrees of freedom of each estimate, which are all but endless without imputation."""
    return max(imputations - 1, 1) / np.nan_to_num(missing_information).clip(1e-7) ** 2


def term_errors(
    fit: Estimate, between: Covariance | None = None, imputations: int = 1
) -> dict[Term, TermErrors]:
    """For each term whose parameters the covariance covers."""
    design, covariance = fit.design, fit.covariance
    centring, errors = Centring(design), {}
    for term in design.terms if covariance else ():
        assert covariance is not None
        own = design.positions(term)
        if (block := covariance.block(own)) is None:
            continue
        variance = np.diag(block).clip(0)
        known: dict = {"std_error": np.sqrt(variance)}
        if between:
            known["missing_information"] = np.diag(np.asarray(between.block(own))) / variance.clip(1e-300)
        positions, matrix = centring.matrix(term)
        if (total := covariance.mapped(positions, matrix)) is not None:
            free = centring.free_rows(term)
            known["sum_std_error"] = np.sqrt(np.diag(total).clip(0))
            extra = between.mapped(positions, matrix) if between else None
            if extra is not None:
                known["sum_missing_information"] = np.diag(extra) / np.diag(total).clip(1e-300)
                extra = extra[np.ix_(free, free)]
            if (
                len(term) > 1
                and fit.facts.ridge_rule == ADAPTIVE
                and fit.shrunk
                and isinstance(covariance, Factored)
            ):
                wald, df, p_value = shrunk_test(fit.shrunk, [term], covariance, between, imputations)
                known |= {"wald": wald, "df": round(df), "effective_df": df, "p_value": p_value}
            else:
                test = wald_test(
                    matrix[free] @ fit.theta[positions], total[np.ix_(free, free)], extra, imputations
                )
                known |= dict(zip(("wald", "df", "p_value"), test, strict=True))
        errors[term] = TermErrors(**known)
    return errors


def adjusted(p_values: np.ndarray, method: str = "holm") -> np.ndarray:
    """Holm's or Benjamini and Hochberg's adjusted p-values. Missing ones stay missing."""
    known = np.flatnonzero(~np.isnan(p_values))
    order = known[np.argsort(p_values[known])]
    rank, result = np.arange(len(order)), np.full(len(p_values), np.nan)
    if method == "holm":
        result[order] = np.maximum.accumulate(p_values[order] * (len(order) - rank))
    else:
        result[order] = np.minimum.accumulate((p_values[order] * len(order) / (rank + 1))[::-1])[::-1]
    return np.minimum(result, 1)
