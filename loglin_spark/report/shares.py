"""An edge as two shares that a reader can picture."""

from functools import cached_property

import numpy as np

from loglin_spark.likelihood.pseudo import PseudoLikelihood
from loglin_spark.model.fitted import Fitted
from loglin_spark.table.cases import Cases
from loglin_spark.table.terms import Term

_MOST_VALUES, _MOST_ROWS = 2**23, 2**14
_FEWEST_ISLANDS = 2


class Shares:
    """From respondents of the model. A `brief` page, which is one of many, takes few."""

    def __init__(self, model: Fitted, brief: bool = False) -> None:
        self._model, self._brief = model, brief

    @cached_property
    def _people(self) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """Their answers, their weights, and their chance of each level given their other answers."""
        model = self._model
        most = min(_MOST_ROWS, _MOST_VALUES // sum(model.domain.sizes))
        sample = model.distribution.listed(most)
        if sample is None and not self._brief and model.population.chains:
            sample = model.population
        cells, weights, *_ = sample or model.distribution.weighted_sample(
            0 if self._brief else most, _FEWEST_ISLANDS
        )
        cells, weights, conditionals = (
            np.asfortranarray(cells[:most]),
            weights[:most],
            PseudoLikelihood(model.design),
        )
        chances = conditionals.sums(conditionals.odds(model.theta), Cases.of(cells), False, True).chances
        return cells, weights, np.split(chances, np.cumsum(model.domain.sizes)[:-1])

    def of(self, pair: Term, effects: np.ndarray, level: int, other: int) -> np.ndarray | None:
        """The answers to the second question: of those who give `level` to the first, and of people who are
        the same in all else but give `other`. `effects` is the edge's table."""
        cells, weights, chances = self._people
        rows = np.flatnonzero(cells[:, pair[0]] == level)
        own = chances[pair[1]][:, rows] * self._model.domain[pair[1]].answered[:, None]
        possible, change = self._model.zeros.possible_margin(pair), effects[other] - effects[level]
        both = (
            own * possible[level][:, None],
            own * (possible[other] * np.exp(change - change.max()))[:, None],
        )
        weights = weights[rows] * both[0].sum(axis=0)
        if weights.sum() <= 0:
            return None
        return np.array([(odds / odds.sum(axis=0).clip(1e-300)) @ weights / weights.sum() for odds in both])
