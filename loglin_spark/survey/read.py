"""From a user's data to a survey that is ready to fit.

The input is read once and kept in a compact form. One pass over that counts every level. The domain
follows from those counts alone, so that row order, partitioning and engine change nothing.
"""

from dataclasses import replace
from functools import partial
from typing import Any

from loglin_spark.engine.base import Engine
from loglin_spark.errors import InputError
from loglin_spark.options.survey import SurveyOptions
from loglin_spark.survey import checks, units
from loglin_spark.survey.answers import answers_with_rows, read_answers
from loglin_spark.survey.codebook import write_codebook
from loglin_spark.survey.coding import Codes, Coding, coded_rows, packed_blocks
from loglin_spark.survey.groups import make_groups
from loglin_spark.survey.levels import Levels, gather, make_variable, topic_of_each
from loglin_spark.survey.ordering import overruled
from loglin_spark.survey.plan import make_plan
from loglin_spark.survey.sources.locate import open_source, wants_spark
from loglin_spark.survey.survey import Survey
from loglin_spark.survey.tally import tally
from loglin_spark.table.domain import MISSING_LEVEL, Domain, Variable

__all__ = ["answers_with_rows", "read_answers", "read_survey", "wants_spark"]


def read_survey(data: Any, options: SurveyOptions, engine: Engine) -> Survey:
    """`data` is a path, pattern, URI or table name, a pandas or Spark DataFrame, or an Arrow table."""
    units.check_options(options)
    source = open_source(data, options, engine)
    plan, topics, missing = make_plan(source, options), topic_of_each(source, options), options.missing
    ordered = overruled(source, options)
    with packed_blocks(source, plan, engine) as packed:
        counted = packed.sum(partial(tally, plan, missing))
        if counted is not None and counted.counts(missing).read > counted.empty_rows:
            checks.check_header(source, plan, counted.seen)
            checks.check_study(plan, counted.seen)
        counted = checks.check_rows_left(plan, counted, missing)
        frequencies = counted.used_levels(missing) or ()
        gathered = [gather(rule, found) for rule, found in zip(plan.variables, frequencies, strict=True)]
        checks.check_no_totals(plan, gathered)
        checks.check_questions(plan, gathered, options.max_levels)

        variables = [
            make_variable(rule, levels, options, topics, ordered.get(rule.column.name))
            if levels.respondents
            else None
            for rule, levels in zip(plan.variables, gathered, strict=True)
        ]
        domain = Domain(tuple(variable for variable in variables if variable))
        if not len(domain):
            raise InputError(
                f"Every answer in {source.name} is missing. Check --columns and --missing-codes."
            )
        groups, group_notes = make_groups(plan, counted, domain, missing)
        sampling = units.sampling_design(plan, options, counted.units, counted.groups)
        by_group = units.units_by_group(plan, sampling, counted.units, counted.groups)
        groups = {key: replace(group, units=by_group[key]) for key, group in groups.items()}
        pairs = zip(variables, gathered, strict=True)
        coding = Coding(
            plan,
            domain,
            tuple(_codes(variable, levels, domain.gap) if variable else None for variable, levels in pairs),
            {group: number for number, group in enumerate(groups)},
            {group: found.unasked for group, found in counted.groups.items()} if missing == "drop" else None,
        )
        notes = (
            *source.notes,
            *checks.row_notes(plan, counted),
            *(note for levels in gathered for note in levels.notes),
            *group_notes,
            *units.design_notes(plan, sampling, by_group.values()),
            *checks.value_notes(plan, options, counted.seen, gathered),
        )
        codebook = write_codebook(plan, options, gathered, counted.seen)
        rows = coded_rows(packed, coding, engine)
    return Survey(domain, rows, counted.counts(missing), tuple(groups.values()), codebook, notes, sampling)


def _codes(variable: Variable, levels: Levels, gap: int) -> Codes:
    position = {level: code for code, level in enumerate(variable.levels)}
    known = {spelling: position[level] for spelling, level in levels.names.items()}
    return Codes(variable, known, position.get(MISSING_LEVEL, gap))
