"""The main job: read, prepare, choose, fit."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from loglin_spark.checkpoint import Checkpoint
from loglin_spark.compare.comparison import Comparison
from loglin_spark.engine.base import Engine
from loglin_spark.estimate import fit
from loglin_spark.job import completion, single
from loglin_spark.job.groups import fit_groups
from loglin_spark.job.specification import Specification
from loglin_spark.model.fitted import Fitted
from loglin_spark.model.summary import magnitude
from loglin_spark.options.fit import Options
from loglin_spark.progress import log
from loglin_spark.survey.read import read_survey


def check_options(options: Options) -> None:
    """Refuse options that contradict each other, before any work is done."""
    fit.check_options(options)
    completion.check_options(options)


def checkpoint_of(options: Options) -> Checkpoint:
    return Checkpoint(Path(options.checkpoint) if options.checkpoint else None)


def run(
    data: Any, options: Options, engine: Engine, earlier: Callable[[str], Any] = lambda group: None
) -> Fitted | Comparison:
    log.info("Reading the data")
    survey = read_survey(data, options, engine)
    log.info("%s; %d variables, %s cells", survey.counts, len(survey.domain), magnitude(survey.domain.cells))
    spec, options = Specification.of(options, survey.domain), single.portable(options)
    if options.by:
        return fit_groups(survey, spec, options, checkpoint_of(options), earlier)
    model = single.fit_rows(
        survey.domain, survey.rows, survey.counts.used, spec, options, checkpoint_of(options)
    )
    return replace(
        model, fit=model.fit | {"rows": vars(survey.counts)}, codebook=survey.codebook, notes=survey.notes
    )


def finish(result: Fitted | Comparison, options: Options) -> None:
    """Remove the checkpoint, unless a group failed and a rerun will need it."""
    if isinstance(result, Fitted) or not result.failures:
        checkpoint_of(options).clear()
