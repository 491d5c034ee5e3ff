"""Telling questions from identifiers, measurements, weights and counts."""

import re
from collections.abc import Collection, Mapping, Sequence

from loglin_spark import limits
from loglin_spark.errors import InputError, listing
from loglin_spark.survey.rules import Rule
from loglin_spark.survey.values import plain_number

IDENTIFIER = "identifier"
CONTINUOUS = "continuous"
CROWDED = "too detailed"

_ID_NAME = re.compile(
    r"(.*[\W_]|case|resp|respondent|person|user|uu)?id|respondent|row_?names?|index|unnamed: 0"
)
_WEIGHT_NAME = re.compile(r".*(weight|wgt|wght|gewicht|poids).*|(.*[\W_])?wt.*|.*wt[0-9]*|w|peso")
_COUNT_NAME = re.compile(r"freq|frequency|counts?|n")


def _numbers(levels: Collection[str]) -> list[float] | None:
    """The levels' values, if all but a few codes such as "refused" are numbers."""
    found = [n for level in levels if (n := plain_number(level.replace(",", "."))) is not None]
    return found if found and len(found) >= 0.9 * len(levels) else None


def verdict(
    rule: Rule, levels: Collection[str], rows: int, counted: bool, others: int, max_levels: int | None
) -> str | None:
    """Why the column cannot be a variable, if it cannot. Levels that someone has named are trusted."""
    kind = _suspicion(rule.column.name, levels, rows, counted, others)
    if len(levels) > (max_levels or limits.LEVELS):
        return kind or CROWDED
    named = {*rule.column.value_labels.values(), *rule.own.order, *rule.made_levels}
    return None if max_levels or named.issuperset(levels) else kind


def _suspicion(name: str, levels: Collection[str], rows: int, counted: bool, others: int) -> str | None:
    """Why a column with these levels in `rows` answered rows is no question, if it is not.

    A row of a `counted` table is a cell, so there each level may well occur once.
    """
    size, numbers = len(levels), _numbers(levels)
    fractional = numbers is not None and not all(number.is_integer() for number in numbers)
    if fractional and (size > 20 or (size >= 8 and 2 * size > rows and not counted)):
        return CONTINUOUS
    if size == rows >= 3 and others and _ID_NAME.fullmatch(name.lower()):
        return IDENTIFIER
    if counted and size == rows > 20 and others >= 2:
        return IDENTIFIER
    if not counted and (size == rows >= 10 or (size > 20 and size > 0.9 * rows)):
        return IDENTIFIER
    if size > 20 and _ID_NAME.fullmatch(name.lower()) and size > rows / 10 and not counted:
        return IDENTIFIER
    numbered = numbers is not None and min(numbers) in (0, 1) and max(numbers) <= 1.1 * size
    if numbers is not None and size > 50 and not numbered:
        return CONTINUOUS
    return IDENTIFIER if size > 50 and 2 * size > rows and not counted else None


def likely_role(name: str, levels: Collection[str]) -> str | None:
    """The option, "count" or "weight", if the column's name and values suggest it."""
    numbers = _numbers(levels)
    if numbers is None or min(numbers) < 0:
        return None
    whole = all(number.is_integer() for number in numbers)
    if _COUNT_NAME.fullmatch(name.lower()):
        return "count" if whole else "weight"
    return "weight" if _WEIGHT_NAME.fullmatch(name.lower()) and (not whole or len(numbers) > 20) else None


def _flag(names: Sequence[str]) -> str:
    joined = ",".join(f'"{name}"' if "," in name else name for name in names[:20])
    return joined if re.fullmatch(r"[\w.,-]+", joined) else f"'{joined}'"


def refusal(suspects: Mapping[str, tuple[str, Collection[str]]]) -> InputError:
    """For each column, what it looks like and its levels."""
    verbs = {IDENTIFIER: "looks like an", CONTINUOUS: "looks", CROWDED: "is"}
    causes = [
        f"{name!r} {verbs[kind]} {kind} ({len(levels):,} different values)"
        for name, (kind, levels) in suspects.items()
    ]
    fixes = [f"Leave {'it' if len(causes) == 1 else 'them'} out with --exclude {_flag(list(suspects))}"]
    for name, (_, levels) in suspects.items():
        if role := likely_role(name, levels):
            fixes.append(f"give --{role} {_flag([name])}")
    if any(kind != IDENTIFIER for kind, _ in suspects.values()):
        fixes.append("make fewer levels with bins or pool_below in a study file")
    most = max(len(levels) for _, levels in suspects.values())
    last = f"If the values are real answers, give --max-levels {most}."
    if most > limits.LEVELS:
        last = f"The limit is {limits.LEVELS:,} levels."
    return InputError(f"Column {listing(causes)}. {', or '.join(fixes)}. {last}")


def too_many_values(names: Sequence[str]) -> InputError:
    return InputError(
        f"Column {listing([repr(name) for name in names])} has more than {limits.DISTINCT_VALUES:,} "
        f"different values, so it is an identifier or continuous, and the limit is {limits.LEVELS:,} levels. "
        f"Leave it out with --exclude {_flag(names)}, name it with --weight or --cluster, or give it bins "
        "in a study file."
    )
