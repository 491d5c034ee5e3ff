"""Each term's standard errors and test, from the covariance."""

from functools import reduce
from typing import Any

import numpy as np

from loglin_spark.estimate.result import Estimate
from loglin_spark.model.contrasts import Centring
from loglin_spark.model.fitted import TermErrors
from loglin_spark.model.wald import Reference, shrunk_test, wald_test
from loglin_spark.penalty.penalty import ADAPTIVE
from loglin_spark.table.domain import Domain
from loglin_spark.table.terms import Term
from loglin_spark.variance.covariance import Covariance, Factored


def term_errors(fit: Estimate, domain: Domain, between: Covariance | None = None) -> dict[Term, TermErrors]:
    """For each term whose parameters the covariance covers."""
    design, covariance, errors = fit.design, fit.covariance, {}
    centring, reference = Centring(design), Reference.of(fit.facts)
    shrunk = fit.shrunk if fit.facts.ridge_rule == ADAPTIVE else None

    def mapped(positions: np.ndarray, matrix: np.ndarray) -> list[np.ndarray | None]:
        return [own.mapped(positions, matrix) if own else None for own in (covariance, between, fit.naive)]

    def test(positions: np.ndarray, matrix: np.ndarray, squares: list[Any]) -> tuple[float, float, float]:
        return wald_test(matrix @ fit.theta[positions], squares[0], squares[1], reference, squares[2])

    for term in design.terms if covariance else ():
        assert covariance is not None
        if (block := covariance.block(design.positions(term))) is None:
            continue
        variance = np.diag(block).clip(0)
        known: dict[str, Any] = {"std_error": np.sqrt(variance)}
        if between:
            known["missing_information"] = np.diag(
                np.asarray(between.block(design.positions(term)))
            ) / variance.clip(1e-300)
        positions, matrix = centring.matrix(term)
        squares = mapped(positions, matrix)
        if (total := squares[0]) is not None:
            known["sum_std_error"] = np.sqrt(np.diag(total).clip(0))
            if squares[1] is not None:
                known["sum_missing_information"] = np.diag(squares[1]) / np.diag(total).clip(1e-300)
            partly = len(term) == 2 and any(domain[variable].non_answers for variable in term)
            if shrunk and len(term) > 1 and isinstance(covariance, Factored):
                own, picked = shrunk.prior.coordinates.positions([term]), shrunk.prior.coordinates.picks[term]
                wald, df, p_value = shrunk_test(shrunk, own, covariance, between, reference)
                if partly:
                    answers = own[
                        (picked < [domain[variable].answer_contrasts for variable in term]).all(axis=1)
                    ]
                    known["answers_p_value"] = shrunk_test(shrunk, answers, covariance, between, reference)[2]
            else:
                free = centring.free_rows(term)
                wald, df, p_value = test(
                    positions, matrix[free], [x if x is None else x[np.ix_(free, free)] for x in squares]
                )
                if partly:
                    contrasts = _among_answers(domain, term) @ matrix
                    known["answers_p_value"] = test(positions, contrasts, mapped(positions, contrasts))[2]
            known |= {
                "wald": wald,
                "df": round(df),
                "p_value": p_value,
                "effective_df": df if isinstance(df, float) else None,
            }
        errors[term] = TermErrors(**known)
    return errors


def _among_answers(domain: Domain, term: Term) -> np.ndarray:
    """The log odds ratios between answers, from a term's flat table."""
    rows = [np.eye(len(domain[variable].levels))[domain[variable].answered] for variable in term]
    return reduce(np.kron, (own[1:] - own[:1] for own in rows))
