"""Columns that a survey's makers worked out from their neighbours, such as a coarser coding of education."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from loglin_spark.sources.values import Distinct
from loglin_spark.survey.levels.rules import Rule

Crossed = dict[tuple[str, str], dict[tuple[str | None, str | None], int]]
_REACH, _MOST_TEXTS = 4, 40
_DETERMINED, _FEWEST = 0.97, 50
"""The share of the guesses that one column must put right about the other, of at least so many wrong ones."""


def crossed(columns: Mapping[str, Distinct]) -> Crossed:
    """The rows of each pair of texts, for short lists that lie near each other."""
    names, found = list(columns), {}
    for place, first in enumerate(names):
        for second in names[place + 1 : place + 1 + _REACH]:
            a, b = columns[first], columns[second]
            if max(len(a.texts), len(b.texts)) <= _MOST_TEXTS:
                counts, table = (
                    np.bincount(a.index.astype(np.int64) * len(b.texts) + b.index),
                    Counter[tuple[str | None, str | None]](),
                )
                for cell in np.flatnonzero(counts).tolist():
                    table[a.texts[cell // len(b.texts)], b.texts[cell % len(b.texts)]] += int(counts[cell])
                found[first, second] = dict(table)
    return found


def repeats(rules: Sequence[Rule], tables: Crossed, levels: Mapping[str, Mapping[str, int]]) -> Iterator[str]:
    """Of two columns where one fixes the other, that with far fewer answers, or else with more levels."""
    known = {rule.column.name: rule for rule in rules}
    for (first, second), texts in sorted(tables.items()):
        if first not in known or second not in known:
            continue
        table = Counter[tuple[str, str]]()
        for (a, b), rows in texts.items():
            if (x := known[first].level(a)) is not None and (y := known[second].level(b)) is not None:
                table[x, y] += rows
        if _fixes(table) or _fixes({(y, x): rows for (x, y), rows in table.items()}):
            answered = {name: sum(levels[name].values()) for name in (first, second)}
            spare = max(
                (second, first),
                key=lambda name: (answered[name] < 0.9 * max(answered.values()), len(levels[name])),
            )
            yield spare


def _fixes(table: Mapping[tuple[str, str], int]) -> bool:
    """By Goodman and Kruskal's λ. Two answers are too few to tell a recode from a strong tie."""
    best, margin = defaultdict[str, int](int), Counter[str]()
    for (given, other), rows in table.items():
        best[given] = max(best[given], rows)
        margin[other] += rows
    blind = max(margin.values(), default=0)
    wrong = margin.total() - blind
    return len(margin) > 2 and wrong >= _FEWEST and sum(best.values()) - blind >= _DETERMINED * wrong
