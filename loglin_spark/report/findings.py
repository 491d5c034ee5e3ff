"""Dependences in plain words: a trend between scales, or else an odds ratio between common answers."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from loglin_spark.model.contrasts import Centring
from loglin_spark.model.fitted import Fitted
from loglin_spark.report import text
from loglin_spark.report.effects import critical_value, well_populated
from loglin_spark.sources.values import plain_number
from loglin_spark.table.domain import Variable
from loglin_spark.table.terms import Term

_MOST_LEVELS = 8
_BACKWARD, _MOSTLY_TREND = 0.2, 0.4
"""The shares of variance that may run against a profile's trend, and that a table's trend should hold."""
_BY_DEFINITION = math.log(100)
"""Questions that are tied more closely than this mostly repeat each other, and are named last."""
REPEATING_STRENGTH = _BY_DEFINITION / 4
"""The same, as the strength of an edge between two even binary variables."""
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
    trend: bool = False
    """The ratio is then read off a straight trend, between typical high and low answers."""
    shape: str = ""

    @property
    def sentence(self) -> str:
        (a, not_a), (b, not_b), value = self.first_levels, self.second_levels, self.log_odds_ratio
        first, second = text.question(self.first), text.question(self.second)
        interval = ""
        if self.margin:
            interval = (
                f" (95% interval {text.ratio(value - self.margin)} to {text.ratio(value + self.margin)})"
            )
        if self.trend:
            words = (
                f"People who {_leaning(self.first, a, not_a)} {first} tend to "
                f"{_leaning(self.second, b, not_b)} {second}. "
                f"With all other answers the same, “{a}” rather than “{not_a}” to the first goes with about "
                f"{text.ratio(value)} times the odds of “{b}” rather than “{not_b}” to the second{interval}."
            )
        else:
            words = (
                "Among people alike in all other answers, "
                f"those who answer “{a}” rather than “{not_a}” to {first} "
                f"have {text.ratio(value)} times the odds of answering “{b}” "
                f"rather than “{not_b}” to {second}{interval}."
            )
        parts = [words, self.shape] if self.trend else [self.shape, words]
        if self.varies_with:
            parts.append(f"This is an average: the model lets it vary with {', '.join(self.varies_with)}.")
        return " ".join(filter(None, parts))


def _is_binary(variable: Variable) -> bool:
    return variable.scale is not None and len(variable.scale.levels) == 2


def _leaning(variable: Variable, level: str, other: str) -> str:
    assert variable.scale
    levels = [own for own in variable.scale.levels if own.lower() != "other" or own in (level, other)]
    if _is_binary(variable):
        return f"answer “{level}” to"
    high = levels.index(level) > levels.index(other)
    end = levels[-high]
    return (
        f"lean toward “{end}” on"
        if plain_number(end) is None
        else f"answer {'higher' if high else 'lower'} on"
    )


def _typical(shares: np.ndarray) -> tuple[int, int]:
    """The ranks of the two quartiles or, if one answer holds both, of it and its commoner neighbour."""
    low, high = np.searchsorted(np.cumsum(shares), (0.25, 0.75)).tolist()
    if low == high:
        beside = max(
            (rank for rank in (low - 1, low + 1) if 0 <= rank < len(shares)), key=lambda rank: shares[rank]
        )
        low, high = sorted((low, beside))
    return high, low


class Findings:
    """Rare answers get no weight here, so neither the ranking nor the words rest on a handful of people."""

    def __init__(self, model: Fitted) -> None:
        self._model = model
        kept = [shares * well_populated(shares) for shares in model.answer_shares]
        self._centring = Centring(model.design, [shares / shares.sum() for shares in kept])
        self._answered = Centring(model.design, model.answer_shares)
        self._higher = [term for term in model.design.terms if len(term) == 3]

    def strongest(self, most: int) -> list[Finding]:
        pairs: list[Term] = [
            term
            for term in self._model.design.terms
            if len(term) == 2 and term not in self._model.nonresponse
        ]
        strengths = {pair: self._centring.variance(self._model.theta, pair) ** 0.5 for pair in pairs}
        pairs.sort(key=lambda pair: (strengths[pair] > REPEATING_STRENGTH, -strengths[pair]))
        findings = [found for pair in pairs[: 4 * most] if (found := self.about(pair))]
        findings.sort(
            key=lambda found: (
                max(found.log_odds_ratio, self._in_the_data(found)) > _BY_DEFINITION
                or strengths[found.term] > REPEATING_STRENGTH
            )
        )
        return findings[:most]

    def _in_the_data(self, found: Finding) -> float:
        """A contrast's log odds ratio as counted. The model spreads a tie by definition over many edges."""
        if found.trend or self._model.pair_counts is None:
            return 0.0
        rows, columns = map(found.first.code, found.first_levels), map(found.second.code, found.second_levels)
        logs = np.log(self._model.observed(found.term)[np.ix_(list(rows), list(columns))] + 0.5)
        return float(logs[0, 0] + logs[1, 1] - logs[0, 1] - logs[1, 0])

    def about(self, pair: Term) -> Finding | None:
        if pair in self._model.nonresponse:
            return None
        variables = [self._model.domain[variable] for variable in pair]
        scales = all(v.scale and not v.scale.estimated for v in variables) and not all(
            map(_is_binary, variables)
        )
        if not scales or not self._model.zeros.possible_margin(pair).all():
            return self._contrast(pair)
        found = self._trend(pair)
        if isinstance(found, Finding):
            return found
        contrast = self._contrast(pair)
        # Codes may be those of a list, which has no way to run.
        listed = any(v.scale and v.scale.source == "codes" for v in variables)
        return contrast and replace(contrast, shape="" if listed else found)

    def _trend(self, pair: Term) -> Finding | str:
        """From the linear-by-linear part of the edge, or else why that would mislead."""
        model, (first, second) = self._model, (self._model.domain[variable] for variable in pair)
        assert first.scale and second.scale
        codes = [
            list(map(v.code, scale.levels)) for v, scale in ((first, first.scale), (second, second.scale))
        ]
        shares = [
            model.answer_shares[v][own] / max(model.answer_shares[v][own].sum(), 1e-300)
            for v, own in zip(pair, codes, strict=True)
        ]
        ranks = [np.arange(len(own)) - own @ np.arange(len(own)) for own in shares]
        spreads = [own @ rank**2 for own, rank in zip(shares, ranks, strict=True)]
        if min(spreads) <= 0:
            return ""
        slopes = [own * rank / spread for own, rank, spread in zip(shares, ranks, spreads, strict=True)]
        whole = self._answered.effects(model.theta, pair)
        table = whole[np.ix_(*codes)]
        slope = float(slopes[0] @ table @ slopes[1])
        profiles = table @ slopes[1], slopes[0] @ table
        for variable, profile, own in zip((first, second), profiles, shares, strict=True):
            if _runs_back(profile * np.sign(slope), own):
                return (
                    "The pattern is not monotone: it does not run one way along the answers to "
                    f"{text.question(variable)}."
                )
        held = slope**2 * spreads[0] * spreads[1] / max(shares[0] @ table**2 @ shares[1], 1e-300)
        if held < _MOSTLY_TREND**3:
            return "The pattern is not monotone: hardly any of it is a trend."
        contrast = np.zeros(whole.shape)
        contrast[np.ix_(*codes)] = np.outer(*slopes)
        typical = [_typical(own) for own in shares]
        steps = math.prod(high - low for high, low in typical)
        (a, not_a), (b, not_b) = typical[0], typical[1][:: 1 if slope > 0 else -1]
        return Finding(
            pair,
            first,
            second,
            (first.scale.levels[a], first.scale.levels[not_a]),
            (second.scale.levels[b], second.scale.levels[not_b]),
            abs(slope) * steps,
            self._margin(self._answered, pair, steps * contrast.ravel()),
            self._others(pair),
            True,
            "Much of the link is no straight trend: the heatmap shows the rest." * bool(held < _MOSTLY_TREND),
        )

    def _others(self, pair: Term) -> list[str]:
        others = {v for term in self._higher if pair[0] in term and pair[1] in term for v in term} - set(pair)
        return [text.question(self._model.domain[variable]) for variable in sorted(others)]

    def _contrast(self, pair: Term) -> Finding | None:
        """The odds ratio that is largest for the number of people behind it, if there is one to quote."""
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
        return Finding(
            pair,
            first,
            second,
            (first.levels[i[best]], first.levels[j[best]]),
            (second.levels[k[best]], second.levels[m[best]]),
            float(ratios[best]),
            self._margin(self._centring, pair, contrast.ravel()),
            self._others(pair),
        )

    def _margin(self, centring: Centring, pair: Term, contrast: np.ndarray) -> float | None:
        covariance = self._model.covariance
        if covariance is None or len(contrast) > _MOST_MAPPED:
            return None
        positions, matrix = centring.matrix(pair)
        if (variance := covariance.mapped(positions, (contrast @ matrix)[None])) is None:
            return None
        return float(critical_value(self._model, pair).max() * max(0, variance[0, 0]) ** 0.5)


def _runs_back(profile: np.ndarray, shares: np.ndarray) -> bool:
    """Whether much of a profile is left when the nearest rising one is taken from it."""
    profile, shares = profile[shares > 0], shares[shares > 0]
    roots, steps = np.sqrt(shares), np.tri(len(profile))[:, 1:]
    centred = profile - shares @ profile
    # A rising profile is a sum of upward steps.
    left = nnls(roots[:, None] * (steps - shares @ steps), roots * centred)[1]
    return bool(left**2 > _BACKWARD * shares @ centred**2)
