"""One model from one set of rows: complete them, choose the terms, fit, and describe the result."""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from loglin_spark.checkpoint import Checkpoint
from loglin_spark.engine.base import Blocks
from loglin_spark.estimate.dataset import Dataset
from loglin_spark.estimate.fit import estimate
from loglin_spark.estimate.pooling import pooled
from loglin_spark.job.completion import TASK_CODES, Completion, Side, one_side
from loglin_spark.model import diagnostics
from loglin_spark.model.fitted import Fitted
from loglin_spark.model.wald import term_errors
from loglin_spark.options.fit import EngineOptions, Options
from loglin_spark.options.survey import SurveyOptions
from loglin_spark.progress import log
from loglin_spark.select.search import Selection, select
from loglin_spark.specify.specification import Specification
from loglin_spark.table.cases import Cases
from loglin_spark.table.domain import Domain
from loglin_spark.version import VERSION

_NAMING = ("model", "start", "require", "forbid", "errors_for", "zeros")
_NOT_IN_THE_RESULT = {
    *EngineOptions.model_fields,
    *SurveyOptions.model_fields,
    *_NAMING,
    "checkpoint",
    "time_budget",
}


def identity(domain: Domain, spec: Specification, options: Options) -> tuple[Any, ...]:
    """All that a result depends on, other than the rows."""
    settings = {name: value for name, value in options if name not in _NOT_IN_THE_RESULT}
    settings["controls given"] = "controls" in options.model_fields_set
    return VERSION, domain, spec.identity(), settings, bool(options.weight), bool(options.cluster)


def portable(options: Options) -> Options:
    """Without the user's own objects, which a task does not need once there is a specification."""
    return options.model_copy(update={name: Options.model_fields[name].default for name in _NAMING})


def choose(data: Dataset, spec: Specification, options: Options, checkpoint: Checkpoint) -> Selection:
    chosen = select(data, options, spec.constraints.restarted(options.time_budget), spec.start, checkpoint)
    return replace(chosen, facts=chosen.facts | {"split": options.split})


def fit_rows(
    domain: Domain,
    rows: Blocks[Cases],
    size: int,
    spec: Specification,
    options: Options,
    checkpoint: Checkpoint,
    chosen: Selection | None = None,
) -> Fitted:
    """`size` bounds the number of rows. The search is skipped if its result, `chosen`, is given."""
    with ExitStack() as stack:

        def completion_of(side: Side) -> Completion:
            own = one_side(domain, options, rows, size, side)
            return stack.enter_context(Completion.of(domain, spec.zeros, options, own, size))

        completion = completion_of("fitted")
        data = stack.enter_context(completion.dataset())
        checkpoint = checkpoint.within(data.census.fingerprint, identity(domain, spec, options))
        if spec.terms is None and chosen is None:
            searched = data
            if options.split is not None:
                searched = stack.enter_context(completion_of("searched").dataset())
                checkpoint = checkpoint.within(searched.census.fingerprint)
            chosen = choose(searched, spec, options, checkpoint)
        terms = chosen.terms if chosen else spec.terms or ()
        fit = partial(
            estimate,
            terms=terms,
            start=chosen.pilot if chosen else None,
            errors_for=[term for term in spec.errors_for if term in terms],
        )
        first = fit(data, options=options, checkpoint=checkpoint.within(terms))
        model = Fitted(
            domain,
            first.design,
            first.theta,
            spec.zeros,
            first.facts,
            counts=data.margins,
            pair_counts=_pair_counts(data),
        )
        misfit = _misfit(model)
        if misfit and "controls" not in options.model_fields_set and size * len(domain) <= TASK_CODES:
            log.info("A fitted margin is far off: fitting again with more controls")
            options = options.model_copy(update={"controls": 4 * first.facts["controls"]})
            first = fit(data, options=options, checkpoint=checkpoint.within(terms, options.controls))
            misfit = _misfit(replace(model, theta=first.theta, fit=first.facts))
        again = partial(fit, options=options.model_copy(update={"ridge": first.facts["ridge"]}))
        if completion.imputations > 1:
            log.info("Imputing and fitting %d more sets", completion.imputations - 1)
        result, between = pooled([first, *completion.each(again, range(1, completion.imputations))])
    facts = result.facts | {"cluster_column": options.cluster, "engine": rows.engine.name, "version": VERSION}
    return replace(
        model,
        theta=result.theta,
        fit=facts | ({"imputations": completion.imputations} if completion.gaps else {}),
        errors=term_errors(result.design, result.theta, result.covariance, between, completion.imputations),
        covariance=result.covariance,
        intercept=result.intercept,
        intercept_error=result.intercept_error,
        selection=chosen.facts if chosen else None,
        inclusion=chosen.inclusion if chosen else None,
        stability=chosen.stability if chosen else None,
        warnings=(*result.warnings, *misfit, *(chosen.warnings if chosen else ()), *completion.warnings()),
    )


def _pair_counts(data: Dataset) -> np.ndarray | None:
    sizes = data.domain.sizes
    if sum(sizes) > diagnostics.MOST_LEVELS:
        return None
    sums = partial(diagnostics.pair_sums, sizes)
    return diagnostics.pair_counts(sizes, data.blocks.sum(lambda cases: sums(cases.cells, cases.mass)))


def _misfit(model: Fitted) -> list[str]:
    """A warning if the fit has put its probability on cells that no matched control reached."""
    if model.fit["sampler"] != "matched":
        return []
    log.info("Checking the fitted margins")
    check = diagnostics.margin_fit(model)
    if not check or check.worst_error <= 0.05 + 1.5 / model.fit["cases"] ** 0.5:
        return []
    return [
        f"A fitted margin is {check.worst_error:.2f} away from the observed one, so scores, samples and "
        "probabilities are off. Each answer's dependence on the others is less affected. If the ridge is "
        "large, lower it. Otherwise try more --controls, or --likelihood multinomial."
    ]
