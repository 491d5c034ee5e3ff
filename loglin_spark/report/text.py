"""Numbers and names as a reader sees them."""

import math
import unicodedata
from collections.abc import Iterable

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


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def term_name(names: Iterable[str]) -> str:
    return " × ".join(names)


def shortened(text: str, most: int = 20) -> str:
    """On one line. The middle goes, because the items of a battery differ at the end."""
    text = " ".join(text.split())
    return text if len(text) <= most else f"{text[: most - 7]}…{text[-6:]}"


def width(text: str) -> float:
    """A label's width in pixels, in a wide font, since the reader's is unknown."""
    return LABEL_SIZE * sum(map(_ems, text))


def _ems(letter: str) -> float:
    if letter in "mwMW@%…" or unicodedata.east_asian_width(letter) in "WF":
        return 1.0
    return 0.36 if letter in "fijlt .,:;'" else 0.63 if letter.islower() or letter.isdigit() else 0.74
