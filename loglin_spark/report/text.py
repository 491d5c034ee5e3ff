"""Numbers and names as a reader sees them."""

import math
import re
import textwrap
import unicodedata
from collections.abc import Iterable

from loglin_spark.errors import counted as counted
from loglin_spark.table.domain import Variable

_LINE = 20
LABEL_SIZE = 12.5
"""The font size of a label in a drawing, in pixels."""


def number(value: float | None, decimals: int = 2) -> str:
    if value is None or math.isnan(value):
        return "–"
    return (f"{value:z,.{decimals}f}" if abs(value) < 1e9 else f"{value:.2g}").replace("-", "−")


def ratio(logarithm: float) -> str:
    """A ratio to two figures."""
    if abs(logarithm) > math.log(1e6):
        return "over a million" if logarithm > 0 else "almost 0"
    value = float(f"{math.exp(logarithm):.2g}")
    return f"{value:,.0f}" if value >= 10 else f"{value:#.2g}"


def p_value(value: float) -> str:
    return "< 0.001" if value < 0.001 else number(value, 3)


def percent(share: float) -> str:
    return "<0.1%" if 0 < share < 0.001 else f"{share:.1%}" if 0 < share < 0.0995 else f"{share:.0%}"


def term_name(names: Iterable[str]) -> str:
    return " × ".join(names)


def shortened(text: str, most: int = 20, tail: int = 6) -> str:
    """On one line. The middle goes, because the items of a battery differ at the end."""
    text = " ".join(text.split())
    return text if len(text) <= most else f"{text[: most - tail - 1]}…{text[-tail:]}"


def label_lines(variable: Variable) -> tuple[str, ...]:
    """A node's label: the question if it fits on two short lines, or else a battery's item, or else the name."""
    for words in filter(None, (variable.label, variable.name)):
        item = re.fullmatch(r".{12,}(?:\[(.+)\]| - (.+))", words)
        for candidate in [words, *filter(None, item.groups() if item else ())]:
            lines = textwrap.wrap(candidate, _LINE, break_long_words=False, break_on_hyphens=False)
            if 0 < len(lines) <= 2 and max(map(len, lines)) <= _LINE:
                return tuple(lines)
    name = shortened(variable.name, 2 * _LINE - 4)
    return (
        tuple(textwrap.wrap(name, _LINE, max_lines=2, placeholder="…")) if " " in name else (shortened(name),)
    )


def question(variable: Variable) -> str:
    """As a sentence names it."""
    words = variable.label or variable.name
    return f"“{shortened(words, 110, 40)}”" if variable.label or " " in words else words


def width(text: str) -> float:
    """A label's width in pixels, in a wide font, since the reader's is unknown."""
    return LABEL_SIZE * sum(map(_ems, text))


def _ems(letter: str) -> float:
    if letter in "mwMW@%…" or unicodedata.east_asian_width(letter) in "WF":
        return 1.0
    return 0.36 if letter in "fijlt .,:;'" else 0.63 if letter.islower() or letter.isdigit() else 0.74
