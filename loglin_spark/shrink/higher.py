"""What the data say of terms of three or more variables."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from loglin_spark.estimate.dataset import Dataset
from loglin_spark.shrink.conditionals import PseudoLikelihood
from loglin_spark.shrink.evidence import Residuals, score_variance
from loglin_spark.shrink.scores import Scores
from loglin_spark.table.cases import Cases
from loglin_spark.table.terms import Term, table_size

_JITTER = 1e-6


class Correction(NamedTuple):
    """For each product of a term's scores, with an axis for each variable: how far the data would move its
    coefficient, the variance of that, and the information in one case."""

    step: np.ndarray
    variance: np.ndarray
    information: np.ndarray


def corrections(
    data: Dataset, model: PseudoLikelihood, theta: np.ndarray, scores: Scores, terms: Sequence[Term]
) -> list[Correction]:
    """From the conditional of each term's first variable, tabulated by the others' answers."""
    tables = data.blocks.sum(partial(_tables, model, theta, scores, terms))
    design_effect = data.cases / data.effective_cases
    return [
        _correction(term, table, scores, design_effect, data.cases)
        for term, table in zip(terms, tables, strict=True)
    ]


def _tables(
    model: PseudoLikelihood, theta: np.ndarray, scores: Scores, terms: Sequence[Term], cases: Cases
) -> tuple[np.ndarray, ...]:
    _, residuals, variances = Residuals.of(model, theta, scores, cases)
    sizes, square_mass, rows = model.design.sizes, cases.mass * cases.weight, np.arange(len(cases) + 1)
    tables, amounts, responding = [], residuals, None
    for first, *others in terms:
        if first != responding:
            own, responding = scores.span(first), first
            parts = (
                residuals[own] * cases.mass,
                variances[own] * square_mass,
                residuals[own] ** 2 * square_mass,
            )
            amounts = np.ascontiguousarray(np.vstack(parts).T)
        cell = np.ravel_multi_index(tuple(cases.cells[:, others].T), [sizes[v] for v in others])
        tables.append(
            sparse.csc_matrix((np.ones(len(cell)), cell, rows), (table_size(others, sizes), len(cell)))
            @ amounts
        )
    return tuple(tables)


def _correction(
    term: Term, table: np.ndarray, scores: Scores, design_effect: float, cases: int
) -> Correction:
    residual, expected, observed = np.split(table, 3, axis=1)
    with_constant = [np.column_stack([np.ones(len(scores.columns[v])), scores.columns[v]]) for v in term[1:]]
    products = reduce(np.kron, with_constant)
    own = np.indices([len(columns) for columns in with_constant]).all(axis=0).ravel()
    # What the terms beneath could explain is taken out.
    beneath, weight = products[:, ~own], expected.sum(axis=1, keepdims=True)
    gram = beneath.T @ (weight * beneath) + _JITTER * np.eye(beneath.shape[1])
    left = products[:, own] - beneath @ np.linalg.solve(gram, beneath.T @ (weight * products[:, own]))
    expected, observed = expected.T @ left**2 + _JITTER, observed.T @ left**2
    information = expected / design_effect
    shape = [len(scores.kinds[variable]) for variable in term]
    parts = (
        residual.T @ left / information,
        score_variance(expected, observed) / information**2,
        information / cases,
    )
    return Correction(*(part.reshape(shape) for part in parts))
