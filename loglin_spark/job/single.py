"""One model from one set of rows: complete, choose, fit, check, pool, describe."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from loglin_spark import progress
from loglin_spark.checkpoint import NO_CHECKPOINT, Checkpoint
from loglin_spark.engine.base import Blocks
from loglin_spark.estimate.dataset import Dataset
from loglin_spark.estimate.facts import FitFacts
from loglin_spark.estimate.fit import draws_matched_controls, estimate
from loglin_spark.estimate.penalty import Penalty
from loglin_spark.estimate.pilot import Pilot
from loglin_spark.estimate.pooling import pooled
from loglin_spark.estimate.result import Covariance, Estimate
from loglin_spark.job.coding import Conversion, codes_in, recoded
from loglin_spark.job.completion import TASK_CODES, Completion, Side, one_side
from loglin_spark.job.penalties import penalty_for
from loglin_spark.model import diagnostics, nodes
from loglin_spark.model.far_modes import unseen_share
from loglin_spark.model.fitted import Fitted
from loglin_spark.model.term_errors import term_errors
from loglin_spark.options.fit import EngineOptions, Options
from loglin_spark.options.survey import SurveyOptions
from loglin_spark.progress import log
from loglin_spark.select.search import Selection, select
from loglin_spark.specify.specification import Specification
from loglin_spark.table.cases import Cases
from loglin_spark.table.design import design_of
from loglin_spark.table.domain import Domain
from loglin_spark.table.sampling_design import SamplingDesign
from loglin_spark.table.terms import Term
from loglin_spark.version import VERSION

_MORE_CONTROLS, _MOST_CONTROLS = 4, 100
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
    settings["given"] = sorted(
        {"controls", "sweeps", "criterion", "kappa", "graphs", "search_cases"} & options.model_fields_set
    )
    return VERSION, domain, spec.identity(), settings


def portable(options: Options) -> Options:
    """Without the user's own objects, which a task does not need once there is a specification."""
    return options.model_copy(update={name: Options.model_fields[name].default for name in _NAMING})


def choose(data: Dataset, spec: Specification, options: Options, checkpoint: Checkpoint) -> Selection:
    constraints = spec.constraints.restarted(options.time_budget)
    return select(data, options, constraints, spec.start, checkpoint, partial(_node_measures, options))


def _node_measures(options: Options, resample: Dataset, chosen: Selection) -> list[Any]:
    """Each variable's strength and predictability. A search's own prior comes with a fit that will do."""
    design = design_of(resample.domain.sizes, chosen.terms)
    if chosen.prior and options.ridge == "auto":
        theta = chosen.prior.coordinates.matrix(design) @ chosen.prior.start
    else:
        plain = options.model_copy(update={"standard_errors": False})
        # Clusters change only the errors, and a resample may hold just one.
        resample = replace(resample, sampling=SamplingDesign(resample.sampling.weight))
        theta = estimate(resample, chosen.terms, plain, chosen.pilot).theta
    model = Fitted(resample.domain, design, theta, resample.zeros, FitFacts(), counts=resample.margins)
    return np.column_stack([nodes.ties(model)[0], nodes.predictions(model, resample)[:, 0]]).tolist()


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
    coding = _coding(domain, spec, options)
    if chosen and chosen.prior:
        chosen = replace(chosen, prior=chosen.prior.for_codes(codes_in(domain, coding)))
    job = _Job(coding, recoded(rows, domain, coding), size, spec, options)
    with job.complete("fitted") as completion, completion.dataset() as data:
        checkpoint = checkpoint.within(data.census.fingerprint, identity(domain, spec, options))
        searching = spec.terms is None and chosen is None
        # Rough costs, for the time left.
        steps = progress.Parts(
            0.5, searching * (3.5 + 2 * options.bootstrap), 5, 1, 3 * (completion.imputations - 1)
        )
        with steps[1]:
            if searching:
                chosen, checkpoint = job.choose(data, checkpoint)
            recipe = _Recipe.of(data, spec, options, chosen, checkpoint)
        with steps[2]:
            first = recipe.fit(data, checkpoint)
        with steps[3]:
            checked = job.check(data, recipe, first, checkpoint)
        with steps[4]:
            result, between = _pool(completion, checked)
    if coding != domain:
        checked, result, between = _converted(domain, checked, result, between)
    return _describe(checked, result, between, chosen, completion)


@dataclass(frozen=True)
class _Recipe:
    """All that a fit to a completed set needs, and a task can be sent."""

    terms: tuple[Term, ...]
    options: Options
    start: Pilot | None
    errors_for: tuple[Term, ...]
    penalty: Penalty | None = None

    @classmethod
    def of(
        cls,
        data: Dataset,
        spec: Specification,
        options: Options,
        chosen: Selection | None,
        checkpoint: Checkpoint,
    ) -> "_Recipe":
        terms = chosen.terms if chosen else spec.terms or ()
        errors_for = tuple(term for term in spec.errors_for if term in terms)
        penalty = penalty_for(data, terms, spec, options, chosen, checkpoint)
        return cls(terms, options, chosen.pilot if chosen else None, errors_for, penalty)

    def intensified(self, fit: Estimate) -> "_Recipe":
        """A chain of controls is made longer, from where the fit ended. Others get more controls."""
        if fit.shrunk and self.penalty and self.penalty.prior and not self.penalty.rescored:
            longer = self.options.model_copy(update={"sweeps": _MORE_CONTROLS * (fit.facts.sweeps or 1)})
            prior = replace(self.penalty.prior, start=fit.shrunk.beta)
            return replace(self, options=longer, penalty=replace(self.penalty, prior=prior))
        controls = min(_MORE_CONTROLS * (fit.facts.controls or 1), _MOST_CONTROLS)
        return replace(self, options=self.options.model_copy(update={"controls": controls}))

    def fit(self, data: Dataset, checkpoint: Checkpoint = NO_CHECKPOINT) -> Estimate:
        checkpoint = checkpoint.within(self.terms, self.options.controls, self.options.sweeps)
        return estimate(data, self.terms, self.options, self.start, self.errors_for, checkpoint, self.penalty)


class _Checked(NamedTuple):
    """The fit to the first completed set, as an estimate and as a model whose warnings are the check's."""

    recipe: _Recipe
    estimate: Estimate
    model: Fitted


@dataclass(frozen=True)
class _Job:
    domain: Domain
    rows: Blocks[Cases]
    size: int
    spec: Specification
    options: Options

    def complete(self, side: Side) -> AbstractContextManager[Completion]:
        own = one_side(self.domain, self.spec.sampling, self.options, self.rows, self.size, side)
        return Completion.of(self.domain, self.spec, self.options, own, self.size)

    def choose(self, data: Dataset, checkpoint: Checkpoint) -> tuple[Selection, Checkpoint]:
        """The search, and a checkpoint that depends on the rows that it saw."""
        if self.options.split is None:
            return choose(data, self.spec, self.options, checkpoint), checkpoint
        with self.complete("searched") as completion, completion.dataset() as searched:
            checkpoint = checkpoint.within(searched.census.fingerprint)
            return choose(searched, self.spec, self.options, checkpoint), checkpoint

    def check(self, data: Dataset, recipe: _Recipe, fit: Estimate, checkpoint: Checkpoint) -> _Checked:
        """Compare the fitted margins with the observed ones, and if one is far off, try more controls."""
        facts = replace(fit.facts, engine=self.rows.engine.name)
        model = Fitted(
            self.domain,
            fit.design,
            fit.theta,
            data.zeros,
            facts,
            counts=data.margins,
            pair_counts=data.pair_counts if sum(self.domain.sizes) <= diagnostics.MOST_LEVELS else None,
        )
        misfit = _misfit(model)
        affordable = self.size * len(self.domain) <= TASK_CODES
        deciding = {"controls", "sweeps"} if fit.shrunk else {"controls"}
        if misfit and affordable and not fit.facts.averaged and not deciding & self.options.model_fields_set:
            log.info("A fitted margin is far off: fitting again with controls that reach further")
            recipe = recipe.intensified(fit)
            fit = recipe.fit(data, checkpoint)
            misfit = _misfit(replace(model, theta=fit.theta))
        predicted = nodes.predictions(replace(model, theta=fit.theta), data)
        return _Checked(recipe, fit, replace(model, warnings=misfit, predicted=predicted))


def _pool(completion: Completion, checked: _Checked) -> tuple[Estimate, Covariance | None]:
    """The other completed sets take the first one's terms and penalty."""
    if completion.imputations > 1:
        log.info("Imputing and fitting %d more sets", completion.imputations - 1)
    recipe = replace(checked.recipe, penalty=checked.estimate.penalty)
    return pooled([checked.estimate, *completion.each(recipe.fit, range(1, completion.imputations))])


def _coding(domain: Domain, spec: Specification, options: Options) -> Domain:
    """The default one, where the draws would otherwise make the fit depend on the reference."""
    drawn = draws_matched_controls(options, domain) and not (spec.zeros or spec.errors_for)
    if options.ridge != "auto" or not drawn:
        return domain
    return domain.coded(variable.modal_first or variable.levels for variable in domain.variables)


def _converted(
    domain: Domain, checked: _Checked, result: Estimate, between: Covariance | None
) -> tuple[_Checked, Estimate, Covariance | None]:
    model, change = checked.model, Conversion(result.design, checked.model.domain, domain)
    facts = replace(result.facts, pilot_levels=tuple(variable.levels for variable in model.domain.variables))
    model = replace(
        model,
        domain=domain,
        counts=change.counts(model.counts or []),
        pair_counts=change.pair_counts(model.pair_counts),
    )
    result = replace(
        result,
        theta=change.matrix @ result.theta,
        covariance=change.covariance(result.covariance),
        naive=change.covariance(result.naive),
        facts=facts,
    )
    return checked._replace(model=model), result, change.covariance(between)


def _describe(
    checked: _Checked,
    result: Estimate,
    between: Covariance | None,
    chosen: Selection | None,
    completion: Completion,
) -> Fitted:
    model = checked.model
    facts = replace(
        result.facts,
        cluster_column=completion.spec.sampling.cluster,
        engine=model.fit.engine,
        version=VERSION,
        imputations=completion.imputations if completion.gaps else None,
    )
    return replace(
        model,
        theta=result.theta,
        fit=facts,
        errors=term_errors(replace(result, facts=facts), model.domain, between),
        covariance=result.covariance,
        shrunk=result.shrunk,
        naive=result.naive,
        intercept=result.intercept,
        intercept_error=result.intercept_error,
        selection=chosen.facts if chosen else None,
        inclusion=chosen.inclusion if chosen else None,
        stability=chosen.stability if chosen else None,
        node_errors=chosen.errors if chosen else None,
        warnings=(
            *result.warnings,
            *model.warnings,
            *(chosen.warnings if chosen else ()),
            *completion.warnings(),
        ),
    )


def _misfit(model: Fitted) -> tuple[str, ...]:
    """A warning if the fit has put its probability on cells that no matched control reached."""
    if model.fit.sampler != "matched":
        return ()
    log.info("Checking the fitted margins")
    check = diagnostics.margin_fit(model)
    if not check:
        return ()
    if check.worst_error <= diagnostics.tolerance(model):
        return _far_mode(model)
    return (
        f"A fitted margin is {check.worst_error:.2f} away from the observed one, so scores, samples and "
        "probabilities are off. Each answer's dependence on the others is less affected. "
        + (
            "Routed questions are the usual cause: fewer --columns, or more --sweeps, would help."
            if model.fit.averaged
            else "If the ridge is large, lower it. Otherwise try more --controls, "
            "or --likelihood multinomial."
        ),
    )


def _far_mode(model: Fitted) -> tuple[str, ...]:
    if (unseen := unseen_share(model)) > diagnostics.FAR_OFF:
        return (
            f"The fit has a far mode: about {unseen:.0%} of its probability lies on a few answer patterns "
            "that nobody gives. Scores, samples and probabilities leave it out, and are off. "
            "Try more --sweeps.",
        )
    return ()
