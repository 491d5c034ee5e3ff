"""Each variable in a few numbers: how strongly it is tied, and how well the other answers predict it."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import xlogy

from loglin_spark.cases.dataset import Dataset
from loglin_spark.engine.local import LocalEngine
from loglin_spark.likelihood.pseudo import PseudoLikelihood
from loglin_spark.model import tables
from loglin_spark.model.fitted import Fitted
from loglin_spark.table import keys
from loglin_spark.table.cases import Cases
from loglin_spark.table.domain import Variable

MEASURES = ("predictability", "accuracy", "base_accuracy", "r_squared")
_CASES, _SIMULATED, _CHUNK = 100_000, 4000, 2048
_NORMAL_95 = 1.96


def nodes(model: Fitted) -> pd.DataFrame:
    """A model that was saved without its predictions gets them from its own simulated respondents."""
    predicted = model.predicted
    if predicted is None:
        cases = Cases.of(model.distribution.sample(0, _SIMULATED, 0))
        predicted = predictions(
            model, Dataset.of(model.domain, LocalEngine().distribute([cases]), _SIMULATED)
        )
    strength, degree = strength_and_degree(model)
    table = pd.DataFrame({"variable": model.domain.names, "strength": strength, MEASURES[0]: predicted[:, 0]})
    if model.node_errors is not None:
        for name, error, most in zip(
            ("strength", MEASURES[0]), model.node_errors.T, (np.inf, 1), strict=True
        ):
            table[f"{name}_lower"] = (table[name] - _NORMAL_95 * error).clip(0)
            table[f"{name}_upper"] = (table[name] + _NORMAL_95 * error).clip(upper=most)
    table = table.assign(
        degree=degree,
        **dict(zip(MEASURES[1:], predicted.T[1:], strict=True)),
        label=[variable.label for variable in model.domain.variables],
    )
    return table.assign(warning=model.fault) if model.fault else table


def strength_and_degree(model: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """The sum of each variable's edges' strengths, and their number, less those only about who answered."""
    strength, degree = np.zeros(len(model.domain)), np.zeros(len(model.domain), int)
    for edge, own in tables.edge_strengths(model).items():
        if edge not in model.nonresponse:
            strength[list(edge)] += own
            degree[list(edge)] += 1
    return strength, degree


def predictions(model: Fitted, data: Dataset) -> np.ndarray:
    """A row of `MEASURES` for each variable, among those who answered it. R² is NaN without a scale.

    Predictability is the share of an answer's entropy that the others remove: 1 − H(x | rest) / H(x).
    """
    sample = data.lazy_sample(_CASES, keys.stream("predictability")) if data.census.rows > _CASES else data
    bare = Fitted(model.domain, model.design, model.theta, model.zeros, model.fit)
    sums, counts = sample.stored.sum(partial(_sums, bare))
    rows = []
    for variable, (loss, right, squares), own in zip(model.domain.variables, sums, counts, strict=True):
        total, places = max(own.sum(), 1e-300), _places(variable)
        entropy, spread = -xlogy(own, own / total).sum(), own @ (places - own @ places / total) ** 2
        explained = 1 - loss / entropy if entropy > 1e-9 * total else 0.0
        rows.append(
            [explained, right / total, own.max() / total, 1 - squares / spread if spread > 0 else np.nan]
        )
    return np.array(rows).clip(0, 1).round(6)


def _places(variable: Variable) -> np.ndarray:
    """Each level's rank. All are 0 unless every answer lies on a known scale."""
    places, scale = np.zeros(len(variable.levels)), variable.scale
    if scale and not scale.estimated and len(scale.levels) == variable.answered.sum():
        places[list(map(variable.code, scale.levels))] = range(len(scale.levels))
    return places


def _sums(model: Fitted, block: Cases) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    conditionals, variables = PseudoLikelihood(model.design), model.domain.variables
    odds, ends = conditionals.odds(model.theta), np.cumsum(model.domain.sizes)[:-1]
    sums, counts = np.zeros((len(variables), 3)), tuple(np.zeros(size) for size in model.domain.sizes)
    for start in range(0, len(block), _CHUNK):
        cases = block[start : start + _CHUNK]
        each = np.split(conditionals.sums(odds, cases, False, True).chances, ends)
        for v, (variable, chances) in enumerate(zip(variables, each, strict=True)):
            given, places = cases.cells[:, v], _places(variable)
            mass = cases.mass * variable.answered[given]
            chances = chances * variable.answered[:, None] * _possible(model, cases.cells, v) + 1e-300
            chances /= chances.sum(axis=0)
            sums[v] += [
                -mass @ np.log(chances[given, np.arange(len(given))]),
                mass @ (chances.round(9).argmax(axis=0) == given),
                mass @ (places[given] - places @ chances) ** 2,
            ]
            counts[v][:] += np.bincount(given, mass, len(places))
    return sums, counts


def _possible(model: Fitted, cells: np.ndarray, variable: int) -> np.ndarray | bool:
    """For each level and case, whether no structural zero rules it out."""
    if not any(variable in term for term in model.zeros.rules):
        return True
    changed, possible = cells.copy(), []
    for level in range(model.domain.sizes[variable]):
        changed[:, variable] = level
        possible.append(~model.zeros.impossible(changed))
    return np.array(possible)
