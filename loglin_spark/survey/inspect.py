"""A first look at a file: what each column holds, and a study file to start from."""

import json
import re
import shlex
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from loglin_spark import limits
from loglin_spark.engine.base import Engine, add
from loglin_spark.errors import InputError, listing
from loglin_spark.options.survey import SurveyOptions, VariableOptions
from loglin_spark.survey import design_columns, design_guesses, screening
from loglin_spark.survey.levels import gather, make_variable
from loglin_spark.survey.ordering import overruled
from loglin_spark.survey.plan import Plan, make_plan
from loglin_spark.survey.rules import Rule
from loglin_spark.survey.sources.locate import open_source, read_errors
from loglin_spark.survey.sources.source import Column
from loglin_spark.survey.tally import Frequencies
from loglin_spark.survey.values import Distinct, dictionary, plain_number, tidy
from loglin_spark.table.domain import Scale

QUESTION, _REPLICATE = "question", "replicate"
_REFUSAL = re.compile(r"do(n.?t| not) know|dk|refus.*|no answer|prefer not.*|can.?t choose")
_MOST_VALUES = 2 * limits.LEVELS


@dataclass(frozen=True)
class ColumnSummary:
    """`kind` is "question", a part such as "weight", or a reason to leave the column out.

    `levels` gives each level's rows. If `truncated`, it holds only some of very many.
    """

    name: str
    label: str | None
    kind: str
    levels: dict[str, int]
    missing_share: float
    truncated: bool = False
    missing_codes: tuple[str, ...] = ()
    scale: Scale | None = None


@dataclass(frozen=True)
class Inspection:
    source: str
    rows: int
    columns: tuple[ColumnSummary, ...]
    options: SurveyOptions
    notes: tuple[str, ...] = ()
    design: dict[str, str] = field(default_factory=dict)

    def __str__(self) -> str:
        return self.text()

    def text(self) -> str:
        width = min(30, max(len("column"), *(len(column.name) for column in self.columns)))
        lines = [f"{self.source}: {self.rows:,} rows, {len(self.columns):,} columns", ""]
        lines.append(f"{'column':<{width}}  {'kind':<12} {'levels':>6} {'missing':>7}  values (rows)")
        replicates = [column for column in self.columns if column.kind == _REPLICATE]
        for column in self.columns:
            if column in replicates[1:]:
                continue
            if column in replicates:
                lines.append(
                    f"{column.name:<{width}}  {_REPLICATE} weight, "
                    f"and {len(replicates) - 1} more to {replicates[-1].name}"
                )
                continue
            size = f">{limits.LEVELS}" if column.truncated else len(column.levels)
            lines.append(
                f"{column.name:<{width}}  {column.kind:<12} {size:>6} {column.missing_share:>7.1%}  "
                f"{_values(column)}".rstrip()
            )
            if column.label:
                lines.append(f"{'':<{width}}  {column.label}")
            if column.kind == QUESTION and column.scale and len(column.scale.levels) > 2:
                lines.append(f"{'':<{width}}  ordered ({column.scale.source}): {_steps(column.scale.levels)}")
            if column.missing_codes:
                lines.append(f"{'':<{width}}  read as missing: {listing(column.missing_codes)}")
        flags = " ".join(
            f"--{name.replace('_', '-')} {shlex.quote(value)}" for name, value in self.design.items()
        )
        notes = [
            *self.notes,
            *[f"Some columns look like the survey's design. If its documentation agrees, give: {flags}"]
            * bool(flags),
        ]
        text = "\n".join([*lines, *([""] if notes else []), *notes])
        return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "\ufffd", text)  # Data must not steer a terminal.

    def starter(self) -> str:
        """TOML that fits as it is: the options given, and those that the columns call for."""
        values = self.options.model_dump(
            mode="json", exclude_defaults=True, include=set(SurveyOptions.model_fields)
        )
        for role in ("count", "weight"):
            if found := [column.name for column in self.columns if column.kind == role]:
                values.setdefault(role, found[0])
        playing = {tidy(name) for name in (values.get("count"), values.get("weight")) if name}
        unfit = [
            c for c in self.columns if c.kind not in (QUESTION, "cluster", "strata", "group", "row names")
        ]
        values["exclude"] = [column.name for column in unfit if column.name not in playing]
        lines = ["# A study file. Use it with: loglin fit DATA --config FILE --out DIR", ""]
        lines += [f"# Left out: {_toml(c.name)} ({c.kind})" for c in unfit if c.name not in playing]
        sections: dict[str, Any] = {
            name: values.pop(name) for name in ("filters", "variables", "topics") if name in values
        }
        lines += [f"{name} = {_toml(value)}" for name, value in values.items()]
        lines += ["", *self._suggestions(values, sections)]
        for section, entries in sections.items():
            lines += ["", f"[{section}]", *(f"{_toml(k)} = {_toml(v)}" for k, v in entries.items())]
        return "\n".join(lines) + "\n"

    def _suggestions(self, values: dict[str, Any], sections: dict[str, Any]) -> Iterator[str]:
        questions = [column for column in self.columns if column.kind == QUESTION]
        for name, value in self.design.items():
            yield from [f"# {name} = {_toml(value)}  # a guess from the names"] * (name not in values)
        if "missing" not in values:
            yield '# missing = "level"  # or "drop", or "impute"'
        if "missing_codes" not in values:
            yield '# missing_codes = ["-9"]  # values that mean "not asked", as a blank does'
        refusals = sorted({x for column in questions for x in column.levels if _REFUSAL.fullmatch(x.lower())})
        if "no_answer_codes" not in values:
            yield f"# no_answer_codes = {_toml(refusals or ['refused'])}  # don't know or refused"
        if sections:
            return
        for column in questions[:1]:
            name, levels = _toml(column.name), list(column.levels)
            yield from ("", "# [filters]", f"# {name} = {{ keep = {_toml(levels[:8])} }}")
            yield from ("", "# [topics]", f"# first = {_toml([c.name for c in questions[:3]])}")
            yield from ("", f"# [variables.{name}]", f"# order = {_toml(levels[:8])}")
            yield f"# recode = {{ merged = {_toml(levels[:2])} }}"
        for column in self.columns:
            if column.kind == screening.CONTINUOUS and (cuts := _quartiles(column)):
                yield from ("", "# To use this column, take it out of exclude and give it bins.")
                yield from (f"# [variables.{_toml(column.name)}]", f"# bins = {_toml(cuts)}")


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_toml(k)} = {_toml(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _numbers(column: ColumnSummary) -> dict[float, int]:
    return {n: rows for level, rows in column.levels.items() if (n := plain_number(level)) is not None}


def _quartiles(column: ColumnSummary) -> list[float]:
    numbers = sorted(_numbers(column).items())
    if not numbers or column.truncated:
        return []
    below = np.cumsum([rows for _, rows in numbers])
    return sorted({numbers[np.searchsorted(below, share * below[-1])][0] for share in (0.25, 0.5, 0.75)})


def _steps(levels: tuple[str, ...]) -> str:
    return " < ".join(levels if len(levels) <= 12 else (*levels[:5], "…", *levels[-5:]))


def _values(column: ColumnSummary) -> str:
    numbers = _numbers(column)
    if column.truncated or (column.kind != QUESTION and len(column.levels) > 8 and not numbers):
        return f"such as {', '.join(level[:30] for level in list(column.levels)[:3])}"
    if len(numbers) == len(column.levels) > 12:
        return f"from {min(numbers):g} to {max(numbers):g}"
    return listing([f"{level[:40]} ({rows:,})" for level, rows in column.levels.items()], 12)


@dataclass(frozen=True)
class _Values:
    """A column's rows for each of its values, or for some if there are very many."""

    rows: dict[str | None, int]
    missing: int
    truncated: bool
    fit_for: frozenset[str]
    """Those of "count" and "weight" that every value would be valid as."""

    def __add__(self, other: "_Values") -> "_Values":
        truncated = self.truncated or other.truncated
        rows = self.rows if self.truncated else add(self.rows, other.rows)
        return _Values(
            rows,
            self.missing + other.missing,
            truncated or len(rows) > _MOST_VALUES,
            self.fit_for & other.fit_for,
        )


class _Profile(NamedTuple):
    rows: int
    columns: dict[str, _Values]


def _profile(rules: Sequence[Rule], table: pa.Table) -> _Profile:
    readable = (rule for rule in rules if not pa.types.is_nested(table[rule.column.name].type))
    return _Profile(table.num_rows, {r.column.name: _count_values(r, table[r.column.name]) for r in readable})


def _count_values(rule: Rule, values: pa.ChunkedArray) -> _Values:
    distinct, index = dictionary(values)
    texts = Distinct.of(distinct, index, rule.column.decimal).texts
    rows: Counter[str | None] = Counter()
    for text, times in zip(texts, np.bincount(index, minlength=len(texts)).tolist(), strict=True):
        rows[text] += times
    missing = sum(times for text, times in rows.items() if rule.meaning(text) == "missing_codes")
    if truncated := len(rows) > _MOST_VALUES:
        rows = Counter(dict(rows.most_common(_MOST_VALUES)))
    return _Values(dict(rows), missing, truncated, _fit_for(distinct, rule.column))


def _fit_for(values: pa.Array, column: Column) -> frozenset[str]:
    roles = set()
    try:
        design_columns.weights(values, column)
        roles.add("weight")
        design_columns.counts(values, column)
        roles.add("count")
    except InputError:
        pass
    return frozenset(roles)


def inspect(data: Any, options: SurveyOptions, engine: Engine) -> Inspection:
    """The columns as the file has them, with missing codes applied but no filter, recode or bin."""
    source = open_source(data, options, engine)
    plan = make_plan(source, options, most_variables=limits.COLUMNS)
    stated = {column.name: role.split()[0] for role, column in plan.design.items()}
    stated |= {rule.column.name: "group" for rule in plan.by}
    asked = {rule.column.name: rule for rule in plan.variables}
    shown = [c for c in source.columns if c.name in asked or c.name in stated or not options.columns]
    rules = [
        Rule(c, _codes_only(asked[c.name].own) if c.name in asked else VariableOptions(), options)
        for c in shown
    ]
    with read_errors(source, engine):
        profile = source.tables([column.name for column in shown]).sum(partial(_profile, rules))
    if profile is None or not profile.rows:
        raise InputError(f"{source.name} has no rows, so it is empty. It needs a row for each respondent.")

    ordered = overruled(source, options)
    columns = [_summary(rule, profile, ordered.get(rule.column.name)) for rule in rules]
    likely = {c.name: _likely_role(c, profile) for c in columns if c.name in asked and not options.columns}
    numeric = [
        name for name, values in profile.columns.items() if "weight" in values.fit_for and name in asked
    ]
    likely |= dict.fromkeys(design_guesses.replicate_family(numeric)[1], _REPLICATE)
    guessed = design_guesses.guesses(list(asked), numeric)
    if (
        guessed
        and not options.weight
        and (weights := [name for name, role in likely.items() if role == "weight"])
    ):
        guessed = {"weight": weights[0]} | guessed
    counted = bool(options.count) or "count" in likely.values()
    for position, column in enumerate(columns):
        if column.name in stated:
            kind = stated[column.name]
        elif column.name not in asked:
            kind = "row names" if source.by_name[column.name].row_names else "excluded"
        else:
            kind = likely.get(column.name) or _kind(
                column, asked[column.name], profile, counted, plan, options
            )
        columns[position] = replace(column, kind=kind)
    return Inspection(source.name, profile.rows, tuple(columns), options, source.notes, guessed)


def _codes_only(own: VariableOptions) -> VariableOptions:
    kept = {"label", "missing_codes", "no_answer_codes", "answer_codes"}
    kept |= set() if own.recode or own.bins else {"order"}
    return VariableOptions(**own.model_dump(include=kept), pool_below=0)


def _summary(rule: Rule, profile: _Profile, ordered: bool | None) -> ColumnSummary:
    name = rule.column.name
    if (values := profile.columns.get(name)) is None:
        return ColumnSummary(name, rule.column.label, "nested", {}, 0.0)
    rows: Counter[str | None] = Counter()
    for text, times in values.rows.items():
        rows[rule.level(text)] += times
    levels = gather(rule, Frequencies(name, {level: (times, times) for level, times in rows.items()}))
    variable = make_variable(rule, levels, SurveyOptions(missing="drop", reference="first"), {}, ordered)
    codes = sorted(text for text in values.rows if text and rule.level(text) is None)
    return ColumnSummary(
        name,
        variable.label,
        QUESTION,
        {level: levels.respondents[level] for level in variable.shown_levels},
        values.missing / profile.rows,
        values.truncated,
        tuple(code if rule.shown(code) == code else f"{code} ({rule.shown(code)})" for code in codes),
        variable.scale,
    )


def _likely_role(column: ColumnSummary, profile: _Profile) -> str | None:
    role = screening.likely_role(column.name, column.levels)
    return role if role and role in profile.columns[column.name].fit_for else None


def _kind(
    column: ColumnSummary, rule: Rule, profile: _Profile, counted: bool, plan: Plan, options: SurveyOptions
) -> str:
    if not column.levels:
        return "empty" if column.kind == QUESTION else column.kind
    if rule.own.bins or rule.own.recode or (rule.pool_below and not column.truncated):
        return QUESTION
    rows = sum(column.levels.values())
    return (
        screening.verdict(rule, column.levels, rows, counted, len(plan.variables) - 1, options.max_levels)
        or QUESTION
    )
