"""New data, coded for a model that already exists."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pyarrow as pa

from loglin_spark.engine.base import Blocks, Engine
from loglin_spark.engine.local import LocalBlocks
from loglin_spark.errors import InputError, listing, suggestion
from loglin_spark.options.study import validate
from loglin_spark.options.survey import SurveyOptions, VariableOptions
from loglin_spark.survey import checks
from loglin_spark.survey.codebook import Codebook, Entry, read_codebook
from loglin_spark.survey.coding import Codes, Coding, coded_rows, packed_blocks
from loglin_spark.survey.groups import make_groups
from loglin_spark.survey.plan import Plan, roles
from loglin_spark.survey.rules import Rule
from loglin_spark.survey.sources.locate import open_source, read_errors
from loglin_spark.survey.sources.source import Source
from loglin_spark.survey.survey import Survey
from loglin_spark.survey.tally import Seen, tally
from loglin_spark.survey.values import key, plain_number, tidy
from loglin_spark.table.cases import Cases
from loglin_spark.table.domain import MISSING_LEVEL, Domain, Variable


def read_answers(
    data: Any,
    domain: Domain,
    codebook: Mapping[str, Any],
    engine: Engine,
    overrides: Mapping[str, Any] | None = None,
) -> Survey:
    """The rows that pass the training filters. A missing answer is the missing level, or else a gap.

    `overrides` holds reading options, and `prepared`: whether recoded columns already hold the model's
    levels, for data that could be read either way.
    """
    new = _NewData.open(data, domain, codebook, engine, overrides or {})
    plan = new.plan()
    with packed_blocks(new.source, plan, engine) as packed:
        if new.is_recoded(plan):
            plan = new.settled(plan, packed.sum(Seen.in_block))
        counted = checks.check_rows_left(plan, packed.sum(partial(tally, plan, "level")), "level")
        groups, group_notes = make_groups(plan, counted, domain, "level")
        codes = new.codes()
        notes = [*new.source.notes, *new.notes(), *checks.row_notes(plan, counted), *group_notes]
        for variable_codes, found in zip(codes, counted.levels, strict=True):
            levels = sorted(level for level in found.of if level is not None)
            for level in levels:
                variable_codes.of(plan.source, level)
            if pooled := [repr(level) for level in levels if key(level) not in variable_codes.known]:
                notes.append(f"In {found.column!r}, these count as the pooled level: {listing(pooled)}.")
        coding = Coding(plan, domain, codes, {group: number for number, group in enumerate(groups)})
        rows = coded_rows(packed, coding, engine)
    return Survey(domain, rows, counted.counts("level"), tuple(groups.values()), dict(codebook), tuple(notes))


def answers_with_rows(
    data: Any,
    domain: Domain,
    codebook: Mapping[str, Any],
    engine: Engine,
    overrides: Mapping[str, Any] | None = None,
) -> Blocks[tuple[pa.Table, Cases]]:
    """Every input row with all its columns, beside its codes. Filters, counts and weights play no part."""
    new = _NewData.open(data, domain, codebook, engine, overrides or {})
    plan = Plan(new.source.name, new.plan().variables)
    if new.is_recoded(plan):
        with read_errors(new.source, engine):
            plan = new.settled(plan, new.source.tables(plan.needed).map(plan.pack).sum(Seen.in_block))
    pairs = new.source.tables(list(new.source.by_name)).map(
        partial(_paired, Coding(plan, domain, new.codes()))
    )
    if isinstance(pairs, LocalBlocks) and engine.name != "local":
        return engine.distribute(list(pairs))
    return pairs


def _paired(coding: Coding, table: pa.Table) -> Iterator[tuple[pa.Table, Cases]]:
    if table.num_rows:
        yield table.replace_schema_metadata(), coding.cases(next(coding.plan.pack(table)))


@dataclass(frozen=True)
class _NewData:
    source: Source
    domain: Domain
    book: Codebook
    options: SurveyOptions
    prepared: bool | None

    @classmethod
    def open(
        cls,
        data: Any,
        domain: Domain,
        codebook: Mapping[str, Any],
        engine: Engine,
        overrides: Mapping[str, Any],
    ) -> "_NewData":
        book = read_codebook(codebook)
        stated = {
            name: value for name, value in overrides.items() if value is not None and name != "prepared"
        }
        options = validate(SurveyOptions, book.options.model_dump(exclude_defaults=True) | stated)
        source = open_source(data, options, engine)
        if absent := [name for name in domain.names if not source.has(name)]:
            raise InputError(
                f"{source.name} has no column {listing([repr(name) for name in absent])}, which the model needs. "
                f"{suggestion(absent[0], source.by_name)} A column of blanks is summed out."
            )
        columns = tuple(book.columns.get(column.name, Entry()).describe(column) for column in source.columns)
        kept: dict[str, Any] = {
            role: None
            for role in ("count", "weight")
            if role not in stated and not source.has(getattr(options, role) or "")
        }
        if "filters" not in stated:
            kept["filters"] = {name: wanted for name, wanted in options.filters.items() if source.has(name)}
        options = options.model_copy(update=kept)
        return cls(replace(source, columns=columns), domain, book, options, overrides.get("prepared"))

    def notes(self) -> Iterator[str]:
        if skipped := [repr(name) for name in self.book.options.filters if not self.source.has(name)]:
            yield f"{self.source.name} has no column {listing(skipped)}, so that filter is not applied."

    def _entry(self, variable: Variable) -> Entry:
        return self.book.columns.get(tidy(variable.name), Entry())

    def plan(self) -> Plan:
        """A value that names a level is that level, unless the training data gave it another meaning."""
        own = {tidy(name): options for name, options in self.options.variables.items()}
        variables = []
        for variable in self.domain.variables:
            column = self.source.by_name[tidy(variable.name)]
            options = own.get(column.name, VariableOptions())
            finished = _keys(variable) - _clashes(variable, self._entry(variable), options)
            variables.append(Rule(column, options, self.options, finished))
        return replace(roles(self.source, self.options, own), variables=tuple(variables))

    def is_recoded(self, plan: Plan) -> bool:
        """Whether it matters, beyond what `plan` allows for, if the data are raw or prepared."""
        filtered = {rule.column.name for rule, _ in plan.filters}
        return any(
            rule.finished != _keys(variable) or rule.column.name in filtered
            for rule, variable in zip(plan.variables, self.domain.variables, strict=True)
        )

    def settled(self, plan: Plan, seen: Seen | None) -> Plan:
        """The plan for prepared data, if that is what these are."""
        if seen is None or not self._is_prepared(plan, seen):
            return plan
        variables = tuple(
            Rule(
                replace(rule.column, value_labels={})
                if self._has_bare_levels(rule, variable, seen)
                else rule.column,
                rule.own,
                self.options,
                _keys(variable),
            )
            for rule, variable in zip(plan.variables, self.domain.variables, strict=True)
        )
        return replace(plan, variables=variables, filters=())

    def _has_bare_levels(self, rule: Rule, variable: Variable, seen: Seen) -> bool:
        """Whether the labels are the training file's, lent to a column that already holds levels."""
        lent = rule.column.value_labels is self._entry(variable).value_labels
        return lent and _texts(rule, seen, labelled=False) <= _keys(variable)

    def _is_prepared(self, plan: Plan, seen: Seen) -> bool:
        if self.prepared is not None:
            return self.prepared
        proved, doubtful = False, []
        for rule, variable in zip(plan.variables, self.domain.variables, strict=True):
            found = _texts(rule, seen, labelled=not self._has_bare_levels(rule, variable, seen))
            if not found <= _keys(variable):
                return False
            raw = {key(s) for answers in rule.own.recode.values() for answer in answers for s in answer}
            made = {key(level) for level in rule.made_levels if key(level) != key(rule.own.otherwise or "")}
            proved |= bool(found & rule.finished & made - raw)
            if found - rule.finished:
                doubtful.append(repr(variable.name))
        if proved or not doubtful:
            return proved
        if len(self.source.columns) > len(self.domain):  # The model's own samples have no other column.
            return False
        raise InputError(
            f"The values of {listing(doubtful)} in {self.source.name} could be raw answers, or the levels that "
            "they were recoded to. Give --prepared if they are the model's levels, and --no-prepared if raw."
        )

    def codes(self) -> tuple[Codes, ...]:
        codes = []
        for variable in self.domain.variables:
            exact = {level: code for code, level in enumerate(variable.levels)}
            known = {key(level): code for level, code in exact.items()} | exact
            pooled = exact.get(self._entry(variable).pooled_into or "")
            codes.append(Codes(variable, known, exact.get(MISSING_LEVEL, self.domain.gap), pooled))
        return tuple(codes)


def _keys(variable: Variable) -> set[str]:
    return {key(level) for level in variable.levels if level != MISSING_LEVEL}


def _clashes(variable: Variable, entry: Entry, options: VariableOptions) -> set[str]:
    """Levels that, as raw values, would mean something else."""
    numeric = {level for level in _keys(variable) if options.bins and plain_number(level) is not None}
    return {*entry.clashes, *numeric}


def _texts(rule: Rule, seen: Seen, labelled: bool) -> set[str]:
    """The keys of the column's answers, before any recode."""
    texts = (t for t in seen.texts[rule.column.name] if t and t not in (MISSING_LEVEL, "NA"))
    return {key(rule.shown(text) if labelled else text) for text in texts}
