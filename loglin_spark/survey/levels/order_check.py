"""Whether the data bear out the order that a variable's words, bands or codes suggest.

A level's profile is how its respondents answer the questions that go most closely with the variable. On a
scale, of any three levels the outer two have the least alike profiles, even if the scale bends. In a list of
codes that holds for one triple in three. So the triples that are clearly out of place are counted against
those that are in place. Where the data say little, the order stands.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from loglin_spark.sources.values import plain_number
from loglin_spark.table.domain import Scale, Variable

_PARTNERS, _PARTNER_LEVEL = 8, 1e-3
"""The most partners, and the chance that a variable with none is given one."""
_CLEAR, _LIKELY = 2.5, 0.5
"""The standard errors by which a triple is out of place, and in place."""
_FEWEST, _MOST_LEVELS, _MOST_VARIABLES = 10, 30, 250
"""Only levels with so many respondents count, and only the commonest. A wide file is taken in parts."""


class _Proof(NamedTuple):
    """It takes `odds` triples out of place for each that is in place, each by this ratio of distances."""

    odds: float
    ratio: float


_AGAINST_NAMED_CODES, _AGAINST_NUMBERS, _AGAINST_WORDS = _Proof(0.5, 1.05), _Proof(1, 1.05), _Proof(2, 1.25)


def contradicted(
    variables: Sequence[Variable],
    places: Mapping[str, np.ndarray],
    weights: np.ndarray,
    trusted: Collection[str],
) -> Iterator[str]:
    """`places` has each sampled row's place among a variable's shown levels, or −1 for no answer."""
    parts = -(-len(variables) // _MOST_VARIABLES)
    for part in range(parts):
        own = variables[part * len(variables) // parts : (part + 1) * len(variables) // parts]
        doubted = {v.name for v in own if v.name not in trusted and _proof(v.scale)}
        if doubted:
            tables, scales = _Tables(own, places, weights), {v.name for v in own if _is_scale(v)}
            # A list that passes for a scale can cast doubt on a true one, which a second look then clears.
            doubted = {name for name in doubted if tables.contradict(name, scales)}
            yield from (
                v.name for v in own if v.name in doubted and tables.contradict(v.name, scales - doubted)
            )


def _is_scale(variable: Variable) -> bool:
    return variable.scale is not None and variable.scale.source != "codes"


def _proof(scale: Scale | None) -> _Proof | None:
    """The more that speaks for an order, the more it takes. One that was stated is never doubted."""
    if scale is None or len(scale.levels) < 3 or scale.source in ("study file", "factor", "option"):
        return None
    if scale.source == "codes":
        return _AGAINST_NAMED_CODES
    bare = scale.source == "numbers" and all(plain_number(level) is not None for level in scale.levels)
    return _AGAINST_NUMBERS if bare else _AGAINST_WORDS


class _Tables:
    """The counts of each pair of common answers. A scale's answers come first, in its order."""

    def __init__(
        self, variables: Sequence[Variable], places: Mapping[str, np.ndarray], weights: np.ndarray
    ) -> None:
        self.variables = {variable.name: variable for variable in variables}
        self.places: dict[str, np.ndarray] = {}
        for name, variable in self.variables.items():
            counts = np.bincount(places[name] + 1, weights, 2)[1:]
            counts = counts[: len(variable.scale.levels)] if variable.scale else counts
            commonest = np.argsort(-counts, kind="stable")[:_MOST_LEVELS]
            self.places[name] = np.sort(commonest[counts[commonest] >= _FEWEST])
        sizes = [len(own) for own in self.places.values()]
        self.owner = np.repeat(np.arange(len(sizes)), sizes)
        self.members = np.eye(len(sizes))[self.owner]
        self.steps = np.concatenate(list(self.places.values())).astype(float)
        marks = np.vstack([own[:, None] == places[name] for name, own in self.places.items()])
        rooted = marks * np.sqrt(weights, dtype=np.float32)
        self.counts = (rooted @ rooted.T).astype(float).round(2)

    def contradict(self, name: str, scales: Collection[str]) -> bool:
        proof, size = _proof(self.variables[name].scale), len(self.places[name])
        if proof is None or size < 3 or not (partners := self._partners(name, scales)):
            return False
        triples = np.indices((size,) * 3).reshape(3, -1)
        low, middle, high = triples[:, (triples[0] < triples[1]) & (triples[1] < triples[2])]
        # Seen from either end, the middle should be nearer than the other end.
        end, other, middle = np.array([low, high]), np.array([high, low]), np.array([middle, middle])
        near, far, errors = np.zeros(end.shape), np.zeros(end.shape), []
        for profiles, totals in partners.values():
            noise, dimensions = 1 / totals.clip(1), profiles.shape[1]
            squares = ((profiles[:, None] - profiles) ** 2).sum(axis=2) - dimensions * (
                noise[:, None] + noise
            )
            known = (totals[end] > 0) & (totals[middle] > 0) & (totals[other] > 0)
            near, far = near + known * squares[end, middle], far + known * squares[end, other]
            a, b, c, squares = noise[end], noise[middle], noise[other], squares.clip(0)
            variance = 4 * (a * squares[middle, other] + b * squares[end, middle] + c * squares[end, other])
            variance += 2 * dimensions * (b**2 + c**2 + 2 * a * (b + c))
            errors.append(known * np.sqrt(variance))
        ties = self._phi(list(partners))
        error = np.sqrt(np.einsum("pet,pq,qet->et", errors, ties, errors))
        out = ((near - far > _CLEAR * error) & (near > proof.ratio**2 * far)).any(axis=0).sum()
        return bool(out and out >= proof.odds * (far - near > _LIKELY * error).all(axis=0).sum())

    def _phi(self, variables: list[int]) -> np.ndarray:
        """Pearson's φ of each two of these, which bounds the correlation of any scores of theirs."""
        levels = np.flatnonzero(self.members[:, variables].any(axis=1))
        counts, members = self.counts[levels[:, None], levels], self.members[levels][:, variables]
        margins = counts @ members @ members.T
        return np.sqrt((members.T @ (counts**2 / (margins * margins.T).clip(1e-9)) @ members - 1).clip(0, 1))

    def _partners(self, name: str, scales: Collection[str]) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """For each of the closest partners, the levels' profiles and their numbers of respondents.

        Of another scale only the mean counts. People who pick either end of one pick either end of the next,
        and that would make a scale's two ends look alike.
        """
        names = list(self.variables)
        rows = self.counts[self.owner == names.index(name)]
        owner, members = self.owner, self.members
        totals, margin = rows @ members, rows.sum(axis=0)
        shares = margin / (margin @ members).clip(1e-9)[owner]
        gaps = rows / totals.clip(1e-9)[:, owner] - shares * (totals[:, owner] > 0)
        steps = self.steps - ((shares * self.steps) @ members)[owner]
        means = (gaps * steps) @ members / np.sqrt((shares * steps**2) @ members).clip(1e-9)
        wholes = gaps / np.sqrt(shares).clip(1e-9)
        by_mean = np.array([other in scales for other in names])
        statistic = (totals * np.where(by_mean, means**2, wholes**2 @ members)).sum(axis=0)
        df = (np.where(by_mean, 1, (shares > 0) @ members - 1) * ((totals > 0).sum(axis=0) - 1)).clip(1)
        clear = chdtrc(df, statistic) < _PARTNER_LEVEL / len(names)
        closest = [p for p in np.argsort(df - statistic, kind="stable") if clear[p] and names[p] != name]
        return {
            p: (means[:, [p]] if by_mean[p] else wholes[:, owner == p], totals[:, p])
            for p in map(int, closest[:_PARTNERS])
        }
