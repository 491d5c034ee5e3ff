"""Which of a variable's levels form a scale, in what order, and which are no answer at all."""

import re
from collections.abc import Sequence
from dataclasses import replace

from loglin_spark.errors import InputError
from loglin_spark.options.survey import SurveyOptions
from loglin_spark.sources.source import Source
from loglin_spark.sources.values import key, plain_number
from loglin_spark.survey.levels.rules import Rule
from loglin_spark.survey.levels.words import bound_factor, in_scale_order, is_non_answer
from loglin_spark.table.domain import Scale, Variable

_QUANTITY = re.compile(
    r"(?:(?:less than|under|below|up to|more than|over|above|[<>≤≥]=?) *)?[($€£]? *(-?\d[\d,]*\.?\d*)(k\b)?",
    re.I,
)
_CONVENTIONAL_CODE = re.compile(r"-\d+|9*[6-9]|66+|77+|88+")
_CODE_GAP = 4
"""A number such as 99 or −9 is a code for no answer if it lies this far beyond the scale."""


def overruled(source: Source, options: SurveyOptions) -> dict[str, bool]:
    """For each column of `--ordered` and `--unordered`, whether it is ordered."""
    ordered = {source.column(name, "--ordered").name: True for name in options.ordered}
    for name in (source.column(name, "--unordered").name for name in options.unordered):
        if ordered.setdefault(name, False):
            raise InputError(f"{name!r} is in both --ordered and --unordered. Remove one.")
    return ordered


def with_order(variable: Variable, rule: Rule, pool: str | None, ordered: bool | None = None) -> Variable:
    """`variable.order` comes as the study file, the file and the alphabet have it.

    `levels` stay as they are.
    """
    shown = variable.shown_levels
    declared = {key(code) for code in rule.declared_answers}
    outside = {level for level in shown if is_non_answer(level)} | _codes_for_no_answer(shown)
    non_answers = tuple(level for level in shown if level in outside and key(level) not in declared)
    if len(shown) - len(non_answers) < 2:  # Beside one answer, as under a tick box, a blank is the other.
        non_answers = ()
    answers = [level for level in shown if level not in non_answers]
    placed = [level for level in answers if level != pool or key(level) in map(key, rule.own.order)]
    scale = None if ordered is False or len(placed) < 2 else _scale(placed, rule, bool(ordered))
    if scale is None and len(answers) == 2:
        scale = Scale(tuple(answers), "two answers")
    first = scale.levels if scale else ()
    order = (*first, *(level for level in answers if level not in first), *non_answers)
    return replace(variable, order=order, scale=scale, non_answers=non_answers)


def _scale(answers: list[str], rule: Rule, insisted: bool) -> Scale | None:
    stated = {key(level) for level in (*rule.own.order, *rule.bin_levels) if level}
    if stated.issuperset(map(key, answers)):
        return Scale(tuple(answers), "study file")
    coded = {key(rule.shown(code)) for code in rule.column.order}
    in_file = not rule.own.recode and all(key(x) in coded or plain_number(x) is not None for x in answers)
    if in_file and rule.column.is_ordered:
        return Scale(tuple(answers), "factor")
    words = _by_words(answers)
    if in_file and rule.column.value_labels:
        # Lists of parties have codes too. Words that agree with the codes, either way round, show a scale.
        known = words in (answers, answers[::-1]) or any(plain_number(x) is not None for x in answers)
        return Scale(tuple(answers), "labelled scale" if known or insisted else "codes")
    if words:
        return Scale(tuple(words), "words")
    if numbers := _by_numbers(answers):
        return Scale(tuple(numbers), "numbers")
    return Scale(tuple(answers), "option") if insisted else None


def _by_words(answers: list[str]) -> list[str] | None:
    """A scale may have words at its ends alone, and numbers between."""
    numbers = sorted((level for level in answers if plain_number(level) is not None), key=float)
    words = [level for level in answers if level not in numbers]
    found = in_scale_order(words) if len(words) == 2 or not numbers else None
    return found and [found[0], *numbers, *found[1:]]


def _by_numbers(answers: Sequence[str]) -> list[str] | None:
    """Numbers, or labels that begin with one, such as "(1) Not useful", "18-24" and "under 18"."""
    places = {}
    for level in answers:
        if (number := plain_number(level)) is None:
            if not (found := _QUANTITY.match(level)):
                return None
            number = float(found[1].replace(",", "")) * (1000 if found[2] else 1)
        places[number, bound_factor(level)] = level
    return [places[place] for place in sorted(places)] if len(places) == len(answers) else None


def _codes_for_no_answer(levels: Sequence[str]) -> set[str]:
    numbers = {level: number for level in levels if (number := plain_number(level)) is not None}
    suspects = {level for level in numbers if _CONVENTIONAL_CODE.fullmatch(level) and level[1:]}
    rest = [number for level, number in numbers.items() if level not in suspects]
    if len(rest) < 2:
        return set()
    top, bottom = max(rest), min(rest)
    # A scale from −5 to 5 has no gap, though −5 lies far from 0.
    below = all(numbers[level] <= bottom - _CODE_GAP for level in suspects if numbers[level] < bottom)
    return {x for x in suspects if (below and numbers[x] < bottom) or numbers[x] >= 2 * top + _CODE_GAP}
