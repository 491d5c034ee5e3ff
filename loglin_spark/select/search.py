"""Running the search that the options ask for."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from loglin_spark import progress
from loglin_spark.checkpoint import NO_CHECKPOINT, Checkpoint
from loglin_spark.estimate.dataset import Dataset
from loglin_spark.estimate.exact import exact_tree
from loglin_spark.estimate.fit import asks_for_exact, resolved
from loglin_spark.estimate.pilot import Pilot, find_pilot, independence
from loglin_spark.estimate.prior import Prior
from loglin_spark.likelihood import registry
from loglin_spark.options.fit import EstimateOptions, Options
from loglin_spark.progress import log
from loglin_spark.select import all_rows, birth_death, bootstrap, by_evidence, pseudo
from loglin_spark.select.constraints import Constraints
from loglin_spark.select.facts import SearchFacts, Step
from loglin_spark.select.screen import Prices
from loglin_spark.select.stepwise import TASK_SAMPLE_CODES, Point, State, Stepwise, log_step
from loglin_spark.shrink.learner import Learner, can_learn, in_this_process, sample_of
from loglin_spark.table import keys
from loglin_spark.table.design import design_of
from loglin_spark.table.terms import Edge, Term, edges, graphical, hierarchy
from loglin_spark.table.zeros import Zeros

_WHOLE_TABLE = 50_000
"""Up to this many cells, a search can use the exact likelihood."""
_LATE_ACCEPTANCE = 10
_STEPS_PER_TASK = 8
"""Between two saves to the checkpoint, which only the driver can reach."""
_SMALL_SURVEY, _SMALL_SURVEY_CONTROLS = 1_500_000, 10
_CHEAP_CODES, _MOST_CHEAP_CONTROLS = 600_000, 40
_RUNG, _WORTH_A_RUNG = 12, 60
"""A sample between the first and all rows, and the rows from which there is one, in first samples."""
_LIKELIER_THAN_NOT = 0.5
_UNSETTLED_CHAINS = 0.1


@dataclass(frozen=True)
class Selection:
    """The chosen terms, estimates to start from, and what is known of the search."""

    terms: tuple[Term, ...]
    pilot: Pilot | None = None
    facts: SearchFacts = SearchFacts()
    inclusion: dict[Edge, float] | None = None
    stability: dict[Edge, float] | None = None
    warnings: tuple[str, ...] = ()
    prior: Prior | None = None
    errors: np.ndarray | None = None
    """Of what was measured under `--bootstrap`."""


def select(
    data: Dataset,
    options: Options,
    constraints: Constraints,
    start: tuple[Term, ...] | None = None,
    checkpoint: Checkpoint = NO_CHECKPOINT,
    measure: Callable[[Dataset, Selection], list[Any]] | None = None,
) -> Selection:
    """Under `--bootstrap`, `measure` is applied to random halves, each with its own selection."""
    log.info("Choosing the model")
    alone = 1 / (1 + options.bootstrap / 2)
    with progress.part(0, alone):
        chosen = _search(data, options, constraints, start, checkpoint)
    if not options.bootstrap:
        return chosen

    def again(resample: Dataset) -> Selection:
        return _search(resample, options, constraints.restarted(options.time_budget), start, NO_CHECKPOINT)

    with progress.part(alone, 1):
        shares, errors = bootstrap.stability(
            data,
            lambda resample: edges(again(resample).terms),
            (lambda half: measure(half, again(half))) if measure else None,
            options.bootstrap,
            options.seed,
            checkpoint,
        )
    return replace(chosen, stability=shares, errors=errors)


def _search(
    data: Dataset,
    options: Options,
    constraints: Constraints,
    start: tuple[Term, ...] | None,
    checkpoint: Checkpoint,
) -> Selection:
    if _by_evidence_suits(data, options):
        chosen = _by_evidence(data, options, constraints, start or (), checkpoint)
    elif options.select == "stepwise":
        chosen = _stepwise(data, options, constraints, start or (), checkpoint)
    elif options.select == "auto" and start is not None:
        chosen = _stepwise(data, options, constraints, start, checkpoint)
    else:
        graph, trace = pseudo.greedy(data, edges(start or ()), constraints, options.edge_prior, checkpoint)
        if options.select == "auto":
            chosen = _stepwise(data, options, constraints, tuple(graph), checkpoint)
            chosen = replace(chosen, facts=replace(chosen.facts, trace=(*trace, *chosen.facts.trace)))
        elif options.select == "birthdeath":
            chosen = _birth_death(data, options, constraints, graph, trace)
        else:
            chosen = Selection(
                _closed(graph, data, constraints), facts=SearchFacts(cases=data.cases, trace=tuple(trace))
            )
    chosen = replace(chosen, facts=replace(chosen.facts, method=options.select, split=options.split))
    if constraints.out_of_time:
        late = "The search used up its --time-budget. This is the best model that it had found by then."
        chosen = replace(chosen, warnings=(*chosen.warnings, late))
    return chosen


def _by_evidence_suits(data: Dataset, options: Options) -> bool:
    """One ridge for all spends every parameter of an edge, and so does a criterion."""
    priced = {"criterion", "kappa"} & options.model_fields_set or options.space == "graphs"
    # A stepwise search would see only a sample of many rows.
    unpriced = options.ridge == "auto" or _samples_first(data, options)
    return options.select == "auto" and unpriced and not priced and can_learn(data)


def _by_evidence(
    data: Dataset, options: Options, constraints: Constraints, start: tuple[Term, ...], checkpoint: Checkpoint
) -> Selection:
    if tied := {variable for term in data.zeros.rules for variable in term}:
        # Impossible combinations fix some answers given the others, and then their conditionals tell nothing.
        stepwise = _stepwise(data, options, constraints, start, checkpoint).terms
        touching = (term for term in stepwise if tied.intersection(term))
        required = {
            term for term in hierarchy(touching, data.domain.sizes) if len(term) > 1
        } | constraints.required
        inside = set(combinations(sorted(tied), 2)) - required
        constraints = replace(
            constraints, required=frozenset(required), forbidden=constraints.forbidden | inside
        )
    admits = partial(_fits_exactly, data.zeros) if asks_for_exact(options) else None
    search, cases = by_evidence.ByEvidence(constraints, start, options.edge_prior, admits), data.cases
    saved = checkpoint.load("search by evidence")
    if _samples_first(data, options) and constraints.covariate is None:
        return _on_all_rows(data, options, search, saved and by_evidence.State.from_json(saved), checkpoint)
    # A task on a cluster cannot reach the driver's folder.
    visible = NO_CHECKPOINT if data.held.engine.seconds_per_pass else checkpoint

    def run(local: Dataset, _: None) -> by_evidence.State:
        learner = Learner.of(in_this_process(local), cases, constraints.covariate)
        state = by_evidence.State.from_json(saved) if saved else search.first_state(learner)
        return search.advance(learner, state, partial(_keep, visible))

    with sample_of(data, options.search_cases, options.seed) as sample:
        [state] = sample.tasks(run, [None])
    _keep(checkpoint, state)
    facts = SearchFacts(cases=sample.cases, trace=state.trace, space="terms")
    return Selection(tuple(state.prior.coordinates.picks), None, facts, prior=state.prior)


def _samples_first(data: Dataset, options: Options) -> bool:
    """Whether a sample only proposes. One whose size was given decides too."""
    return data.census.rows > options.search_cases and "search_cases" not in options.model_fields_set


def _on_all_rows(
    data: Dataset,
    options: Options,
    search: by_evidence.ByEvidence,
    state: by_evidence.State | None,
    checkpoint: Checkpoint,
) -> Selection:
    """The many small passes run in this process, on samples whose size does not depend on the rows."""
    keep, sizes = partial(_keep, checkpoint), data.domain.sizes
    log.info("Proposing terms from a sample of about %s respondents", f"{options.search_cases:,}")
    sample = in_this_process(data.lazy_sample(options.search_cases, keys.stream(options.seed, "search")))
    learner = replace(Learner.of(data, data.cases), data=sample)
    state = state or search.first_state(learner)
    sampling = min(0.6, 8 * options.search_cases / data.census.rows + 0.1)
    with progress.part(0, sampling):
        state = state if state.rounds else search.advance(learner, state, keep)
    terms = tuple(state.prior.coordinates.picks)
    candidates = search.candidates(
        terms, search.judged(learner, state.prior, terms, state.grades.copy())[1], sizes
    )

    def rounds_on(rows: Dataset, state: by_evidence.State, method: str) -> all_rows.AllRows:
        stand_in = all_rows.stand_in(
            rows, tuple(state.prior.coordinates.picks), options.search_cases, options.seed
        )
        return all_rows.AllRows(search, rows, replace(learner, data=stand_in), method)

    if data.census.rows > _WORTH_A_RUNG * options.search_cases and not state.rounds:
        # This finds most of what all rows would add at a fraction of the cost; one pass confirms it.
        with (
            data.at_most(_RUNG * options.search_cases, keys.stream(options.seed, "rung")) as rung,
            progress.part(sampling, 0.45),
        ):
            state, candidates = rounds_on(rung, state, "larger sample").advance(
                state, candidates, lambda _: None
            )
        state, sampling = replace(state, rounds=0), 0.45
    rounds = rounds_on(data, state, "all rows")
    with progress.part(sampling, 1):
        state, _ = rounds.advance(state, candidates, keep)
    full = (
        "These many rows show more dependence than one model can give standard errors for, so it keeps the "
        "clearest. An absent edge may be real, though weak. Fewer --columns would show it."
    )
    facts = SearchFacts(cases=data.cases if state.rounds else sample.cases, trace=state.trace, space="terms")
    return Selection(
        tuple(state.prior.coordinates.picks), None, facts, warnings=(full,) * rounds.full, prior=state.prior
    )


def _keep(checkpoint: Checkpoint, state: by_evidence.State) -> None:
    if checkpoint.shelf:
        checkpoint.save("search by evidence", state.as_json())


def _closed(graph: list[Edge], data: Dataset, constraints: Constraints) -> tuple[Term, ...]:
    sizes = data.domain.sizes
    cliques = graphical(
        [edge for edge in graph if constraints.covariate not in edge], sizes, constraints.max_order
    )
    return hierarchy([*cliques, *constraints.required], sizes)


def _sample(data: Dataset, options: Options) -> Dataset:
    if data.cases > options.search_cases:
        log.info("Searching on a sample of about %s respondents", f"{options.search_cases:,}")
    return data.at_most(options.search_cases, keys.stream(options.seed, "search"))


def _birth_death(
    data: Dataset, options: Options, constraints: Constraints, start: list[Edge], trace: list[Step]
) -> Selection:
    log.info("Running %d birth-death chains of %d jumps", options.chains, options.jumps)
    with data.view() if data.census.rows <= options.search_cases else _sample(data, options) as sample:
        inclusion, error = birth_death.inclusion(
            sample, start, constraints, options.edge_prior, options.chains, options.jumps, options.seed
        )
    terms = _closed(
        [edge for edge, chance in inclusion.items() if chance > _LIKELIER_THAN_NOT], data, constraints
    )
    unsettled = (
        f"The birth-death chains disagree: an inclusion probability has a Monte Carlo error of {error:.2f}. "
        "Give more --jumps or --chains."
    )
    facts = SearchFacts(cases=sample.cases, trace=tuple(trace), inclusion_error=error)
    return Selection(
        terms, None, facts, inclusion, warnings=(unsettled,) if error > _UNSETTLED_CHAINS else ()
    )


def _search_likelihood(data: Dataset, options: Options) -> EstimateOptions:
    """Stepwise uses the fit's likelihood. Otherwise a search is exact if it can be, and else matched."""
    settings = EstimateOptions(**{name: getattr(options, name) for name in EstimateOptions.model_fields})
    if options.select == "stepwise" and not asks_for_exact(named := resolved(settings, data)):
        return named
    if data.domain.cells <= _WHOLE_TABLE:
        return settings.model_copy(
            update={"likelihood": registry.FOR_SAMPLED_CELLS, "sampler": "uniform", "pi": 1.0}
        )
    # More controls make the criterion less noisy, which saves more steps than they cost on a small survey.
    small = min(data.cases, options.search_cases) * len(data.domain) <= _SMALL_SURVEY
    controls = max(options.controls, _SMALL_SURVEY_CONTROLS if small and options.select == "auto" else 1)
    return settings.model_copy(
        update={"likelihood": registry.FOR_ANY_TABLE, "sampler": "matched", "pi": None, "controls": controls}
    )


def _fits_exactly(zeros: Zeros, terms: tuple[Term, ...]) -> bool:
    return exact_tree(design_of(zeros.sizes, terms), zeros) is not None


def _stepwise(
    data: Dataset, options: Options, constraints: Constraints, start: tuple[Term, ...], checkpoint: Checkpoint
) -> Selection:
    auto, sizes = options.select == "auto", data.domain.sizes
    settings = _search_likelihood(data, options)
    if settings.sampler == "matched" and "controls" not in options.model_fields_set:
        # Few controls seldom show the cells that a strong edge empties, and so miss much of its worth.
        cheap = min(_MOST_CHEAP_CONTROLS, _CHEAP_CODES // (data.cases * len(sizes)))
        settings = settings.model_copy(update={"controls": max(settings.controls, cheap)})
    graphs = options.space == "graphs" or (options.space == "auto" and not auto)
    admits = partial(_fits_exactly, data.zeros) if asks_for_exact(options) else None
    start = tuple(term for term in hierarchy(start, sizes) if constraints.allows(term))
    terms = hierarchy([*start, *constraints.required], sizes)
    terms = _closed(edges(terms), data, constraints) if graphs else terms
    if admits and not admits(terms):
        terms = hierarchy(constraints.required, sizes)
    with data.view() if settings.pi == 1 else _sample(data, options) as sample:
        kappa = (
            {"bic": math.log(sample.cases), "aic": 2.0}[options.criterion]
            if options.kappa is None
            else options.kappa
        )
        guarded = auto and options.kappa is None
        prices = Prices(kappa, max(1, math.comb(len(sizes), 2)) if guarded else 0)
        memory = 0 if auto else _LATE_ACCEPTANCE
        search = Stepwise(settings, constraints, prices, graphs, options.calibrate, memory, admits)
        saved = checkpoint.load("stepwise search")
        state = State.from_json(saved) if saved else _first_state(sample, terms, settings)

        def keep(state: State) -> None:
            checkpoint.save("stepwise search", state.as_json())

        small = sample.cases * (settings.controls + 1) * len(sizes) <= TASK_SAMPLE_CODES
        if auto and small and sample.held.engine.seconds_per_pass:
            # Most steps fit one candidate, so jobs would cost more than the work.
            while not state.done and not constraints.out_of_time:
                shown = len(state.trace)
                [state] = sample.tasks(
                    lambda local, at: search.advance(local, at, _STEPS_PER_TASK, lambda _: None), [state]
                )
                keep(state)
                for number, row in enumerate(state.trace[shown:], start=shown + 1):
                    log_step(number, row)
        else:
            state = search.advance(sample, state, sys.maxsize, keep)
    likelihood = registry.FOR_SMALL_TABLES if settings.pi == 1 else settings.likelihood
    facts = SearchFacts(None, sample.cases, state.trace, kappa, "graphs" if graphs else "terms", likelihood)
    pilot = state.best.pilot(sizes) if settings.sampler == "matched" else None
    return Selection(tuple(term for term in state.best.terms if term), pilot, facts)


def _first_state(data: Dataset, terms: tuple[Term, ...], settings: EstimateOptions) -> State:
    design = design_of(data.domain.sizes, terms)
    theta = np.zeros(design.size)
    if settings.sampler == "matched":
        interactions = len(terms) > len(data.domain)
        theta = find_pilot(data, design, settings).theta if interactions else independence(data, design)
    point = Point(terms, theta)
    return State(point, point, point)
