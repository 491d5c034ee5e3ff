"""Standard errors and Wald tests, from the covariance."""

import numpy as np
from scipy import special

from loglin_spark.estimate.result import Covariance
from loglin_spark.model.contrasts import Centring
from loglin_spark.model.fitted import TermErrors
from loglin_spark.table.design import Design
from loglin_spark.table.terms import Term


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
    t = df * (imputations - 1)
    spare = (
        4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
        if t > 4
        else t * (1 + 1 / df) * (1 + 1 / increase) ** 2 / 2
    )
    return statistic, df, float(special.fdtrc(df, spare, statistic / df))


def rubin_df(missing_information: np.ndarray, imputations: int) -> np.ndarray:
    """The degrees of freedom of each estimate, which are all but endless without imputation."""
    return max(imputations - 1, 1) / np.nan_to_num(missing_information).clip(1e-7) ** 2


def term_errors(
    design: Design,
    theta: np.ndarray,
    covariance: Covariance | None,
    between: Covariance | None = None,
    imputations: int = 1,
) -> dict[Term, TermErrors]:
    """For each term whose parameters the covariance covers."""
    centring, errors = Centring(design), {}
    for term in design.terms if covariance else ():
        assert covariance is not None
        own = design.positions(term)
        if (block := covariance.block(own)) is None:
            continue
        variance = np.diag(block).clip(0)
        known: dict = {"std_error": np.sqrt(variance)}
        if between:
            known["missing_information"] = np.diag(between.matrix)[
                np.searchsorted(between.known, own)
            ] / variance.clip(1e-300)
        positions, matrix = centring.matrix(term)
        if (block := covariance.block(positions)) is not None:
            total, free = matrix @ block @ matrix.T, centring.free_rows(term)
            known["sum_std_error"] = np.sqrt(np.diag(total).clip(0))
            extra = None
            if between:
                extra = matrix @ between.block(positions) @ matrix.T
                known["sum_missing_information"] = np.diag(extra) / np.diag(total).clip(1e-300)
                extra = extra[np.ix_(free, free)]
            test = wald_test(matrix[free] @ theta[positions], total[np.ix_(free, free)], extra, imputations)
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
