"""Dependences in plain words: one odds ratio for an edge, between answers that many people give."""

from dataclasses import dataclass

import numpy as np

from loglin_spark.model.contrasts import Centring
from loglin_spark.model.fitted import Fitted
from loglin_spark.report import text
from loglin_spark.report.effects import critical_value, well_populated
from loglin_spark.table.domain import Variable
from loglin_spark.table.terms import Term

_MOST_LEVELS = 8
_MOST_MAPPED = 1000
"""The map from λ to a table grows as the square of its cells."""


@dataclass(frozen=True)
class Finding:
    """Those who give `first_levels[0]` and not `[1]` have higher odds of `second_levels[0]` against `[1]`."""

    term: Term
    first: Variable
    second: Variable
    first_levels: tuple[str, str]
    second_levels: tuple[str, str]
    log_odds_ratio: float
    margin: float | None
    varies_with: list[str]

    @property
    def sentence(self) -> str:
        (a, not_a), (b, not_b), value = self.first_levels, self.second_levels, self.log_odds_ratio
        words = (
            f"Among people alike in all other answers, those who answer “{a}” rather than “{not_a}” to "
            f"{self.first.name} have {text.ratio(value)} times the odds of answering “{b}” rather than "
            f"“{not_b}” to {self.second.name}"
        )
        if self.margin:
            words += f" (95% interval {text.ratio(value - self.margin)} to {text.ratio(value + self.margin)})"
        if self.varies_with:
            words += f". This is an average: the model lets it vary with {', '.join(self.varies_with)}"
        return words + "."


class Findings:
    """Rare answers get no weight here, so neither the ranking nor the words rest on a handful of people."""

    def __init__(self, model: Fitted) -> None:
        self._model = model
        kept = [shares * well_populated(shares) for shares in model.answer_shares]
        self._centring = Centring(model.design, [shares / shares.sum() for shares in kept])
        self._higher = [term for term in model.design.terms if len(term) == 3]

    def strongest(self, most: int) -> list[Finding]:
        pairs = [
            term
            for term in self._model.design.terms
            if len(term) == 2 and term not in self._model.nonresponse
        ]
        pairs.sort(key=lambda pair: -self._centring.variance(self._model.theta, pair))
        return [found for pair in pairs[: 3 * most] if (found := self.about(pair))][:most]

    def about(self, pair: Term) -> Finding | None:
        """The odds ratio that is largest for the number of people behind it, if there is one to quote."""
        if pair in self._model.nonresponse:
            return None
        model, shares = self._model, [self._centring.shares[variable] for variable in pair]
        rows, columns = (np.argsort(-s, kind="stable")[: min(_MOST_LEVELS, (s > 0).sum())] for s in shares)
        table = np.where(model.zeros.possible_margin(pair), self._centring.effects(model.theta, pair), np.nan)
        i, j, k, m = np.meshgrid(rows, rows, columns, columns, indexing="ij")
        ratios = table[i, k] - table[i, m] - table[j, k] + table[j, m]
        noise = np.sqrt((1 / shares[0][i] + 1 / shares[0][j]) * (1 / shares[1][k] + 1 / shares[1][m]))
        evidence = np.nan_to_num(ratios / noise).round(9)
        best = np.unravel_index(evidence.argmax(), evidence.shape)
        if evidence[best] <= 0:
            return None
        contrast = np.zeros(table.shape)
        contrast[np.ix_([i[best], j[best]], [k[best], m[best]])] = [[1, -1], [-1, 1]]
        first, second = (model.domain[variable] for variable in pair)
        others = {v for term in self._higher if pair[0] in term and pair[1] in term for v in term} - set(pair)
        return Finding(
            pair,
            first,
            second,
            (first.levels[i[best]], first.levels[j[best]]),
            (second.levels[k[best]], second.levels[m[best]]),
            float(ratios[best]),
            self._margin(pair, contrast.ravel()),
            list(model.names(tuple(sorted(others)))),
        )

    def _margin(self, pair: Term, contrast: np.ndarray) -> float | None:
        covariance = self._model.covariance
        if covariance is None or len(contrast) > _MOST_MAPPED:
            return None
        positions, matrix = self._centring.matrix(pair)
        if (block := covariance.block(positions)) is None:
            return None
        weights = contrast @ matrix
        return float(critical_value(self._model, pair).max() * max(0, weights @ block @ weights) ** 0.5)
