"""From cases and terms to an estimate, with a warning for each reason to doubt it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from loglin_spark.checkpoint import NO_CHECKPOINT, Checkpoint
from loglin_spark.errors import InputError, listing
from loglin_spark.estimate import covariance, ridge
from loglin_spark.estimate.dataset import Dataset
from loglin_spark.estimate.exact import exact_tree, fit_exact
from loglin_spark.estimate.penalty import ADAPTIVE, SLIGHT, Penalty
from loglin_spark.estimate.pilot import Pilot, ample_controls
from loglin_spark.estimate.prior import Prior
from loglin_spark.estimate.result import Estimate
from loglin_spark.estimate.sampled import fit_sampled
from loglin_spark.estimate.shrunk import fit_shrunk
from loglin_spark.likelihood import registry
from loglin_spark.likelihood.base import Reads
from loglin_spark.options.fit import EstimateOptions
from loglin_spark.table.design import Design, design_of
from loglin_spark.table.domain import Domain
from loglin_spark.table.terms import Term, generators

_EXACT_CELLS = 1_000_000
"""Up to this many cells, the default likelihood is exact."""
_FEW_DF = 10
_SAVED_EMPTY_MARGINS = 200
_MOSTLY_SEPARATED = 0.5
_UNSETTLED_PILOT = 0.7
"""How far the last round's mean log-likelihood may lie from that of controls which look like cases."""
_DENSE_TABLE = 0.2
"""The probability of the occupied cells from which leaving them out of the controls shows as bias."""
SLIGHT_RIDGE = 1e-4
"""Changes no printed digit, and keeps an estimate finite where the data are separated."""
_SLIGHT_IF_SAMPLED = 0.005
"""It must also hold an effect that no control happens to show."""
_FEWEST_CROWDING, _CASES_PER_PARAMETER = 50, 3
_CHEAP_ROWS, _CHEAP_HESSIAN, _CHEAP_SWEEPS = 150_000, 6 * 10**9, 10**6
"""Cases and controls; those times the square of the terms; and sweeps of all chains.

Each takes a second or two.
"""
_CHEAP_CODES, _ROW_CODES = 4_000_000, 8
"""Without a prior, a fit takes few passes, and so more rows if they are short."""
_THRIFT = 3
"""One of many pooled groups has few free parameters, and gets so many times less."""
_FEWEST_CONTROLS, _MOST_CHEAP_CONTROLS = 5, 40
_CHAIN_SWEEPS, _MOST_CHEAP_SWEEPS = 80, 8
"""The length of a chain that crosses between the modes of real surveys, and the most between two controls."""

Settings = TypeVar("Settings", bound=EstimateOptions)


def check_options(options: EstimateOptions) -> None:
    if options.likelihood == "auto":
        return
    method = registry.method(options.likelihood)
    if options.sampler != "auto" and not method.exact and options.sampler not in method.samplers:
        raise InputError(
            f"--likelihood {options.likelihood} needs controls that are independent of the cases. "
            f"Use --sampler {method.samplers[0]}, or --likelihood ncc."
        )
    if options.pi is not None and method.reads is not Reads.CELLS:
        raise InputError("--pi belongs to --likelihood zdpoi. Give that too, or use --controls.")


def asks_for_exact(options: EstimateOptions) -> bool:
    return options.likelihood != "auto" and registry.method(options.likelihood).exact


def draws_matched_controls(options: EstimateOptions, domain: Domain) -> bool:
    """Whether the fit is sure to, whatever its terms."""
    if options.likelihood == "auto":
        return options.pi is None and (
            options.sampler == "matched" or (options.sampler == "auto" and domain.cells > _EXACT_CELLS)
        )
    return options.sampler != "uniform" and "matched" in registry.method(options.likelihood).samplers


def resolved(options: Settings, data: Dataset, design: Design | None = None) -> Settings:
    """The options with `auto` settled. Naming a sampler or π asks for a likelihood that uses it."""
    likelihood = options.likelihood
    if likelihood == "auto" and options.pi is not None:
        likelihood = registry.FOR_SAMPLED_CELLS
    elif likelihood == "auto":
        small = data.domain.cells <= _EXACT_CELLS and options.sampler == "auto"
        exact = small and (design is None or exact_tree(design, data.zeros) is not None)
        likelihood = registry.FOR_SMALL_TABLES if exact else registry.FOR_ANY_TABLE
    check_options(options.model_copy(update={"likelihood": likelihood}))
    method = registry.method(likelihood)
    sampler = "auto" if method.exact else method.samplers[0] if options.sampler == "auto" else options.sampler
    settled: dict[str, Any] = {"likelihood": likelihood, "sampler": sampler}
    if design and sampler == "matched" and "controls" not in options.model_fields_set:
        settled["controls"] = ample_controls(design.size, data.cases)
    return options.model_copy(update=settled)


def estimate(
    data: Dataset,
    terms: tuple[Term, ...],
    options: EstimateOptions,
    start: Pilot | None = None,
    errors_for: Sequence[Term] = (),
    checkpoint: Checkpoint = NO_CHECKPOINT,
    penalty: Penalty | None = None,
) -> Estimate:
    """A given `penalty` takes the place of the options' ridge."""
    design = design_of(data.domain.sizes, terms)
    given, options = options.model_fields_set, resolved(options, data, design)
    if data.sampling.clustered and data.clusters < 2:
        raise InputError(
            "The --cluster column has one value only. Name a column of several clusters, or none."
        )
    if penalty is None and not isinstance(options.ridge, str):
        penalty = Penalty(options.ridge)
    exact, empty = asks_for_exact(options), _empty_margins(data, terms)
    if options.ridge == "auto":
        penalty = penalty or _slight_penalty(data, design, exact, bool(empty))
        options = _with_cheap_controls(options, given, data, design, penalty.prior if penalty else None)
    if exact:
        wanted = options.model_copy(update={"standard_errors": options.standard_errors or bool(errors_for)})
        result = fit_exact(data, design, wanted, penalty, not empty)
    elif penalty and penalty.prior:
        result = fit_shrunk(data, design, options, penalty, errors_for, checkpoint)
    else:
        result = fit_sampled(data, design, options, penalty, start, errors_for, checkpoint)
    replicates = data.sampling.replicates
    unbounded = result.facts.ridge == 0 and bool(empty or result.facts.drifting)
    facts = replace(
        result.facts,
        likelihood=options.likelihood,
        sampler=None if exact else options.sampler,
        controls=None if exact or options.pi is not None else options.controls,
        sweeps=options.sweeps if options.sampler == "matched" else None,
        seed=options.seed,
        cases=data.cases,
        occupied_cells=data.census.cells,
        weighted=data.sampling.weighted,
        clusters=data.clusters if data.sampling.clustered else None,
        strata=len(data.census.strata) if data.sampling.stratified else None,
        replicates=replicates.count if replicates else None,
        replicate_method=replicates.method if replicates else None,
        design_df=data.design_df,
        parameters=design.size,
        empty_margins=tuple(empty[:_SAVED_EMPTY_MARGINS]),
        separated=unbounded or (result.facts.separated_share or 0) > _MOSTLY_SEPARATED,
    )
    result = replace(result, facts=facts)
    return replace(result, warnings=(*_warnings(result, data, options, empty), *result.warnings))


def is_crowded(data: Dataset, design: Design) -> bool:
    """Whether the interactions have so many parameters that unpenalised estimates would be mostly noise."""
    interactions = design.size - sum(design.sizes) + len(design.sizes)
    return interactions > max(_FEWEST_CROWDING, data.cases / _CASES_PER_PARAMETER)


def _slight_penalty(data: Dataset, design: Design, exact: bool, empty: bool) -> Penalty | None:
    """Next to none. A crowded model that is too wide for a prior to be learned gets GCV, and so None."""
    if is_crowded(data, design):
        return None
    return Penalty(ridge.LOWEST_SAFE if empty else SLIGHT_RIDGE if exact else _SLIGHT_IF_SAMPLED, SLIGHT)


def _with_cheap_controls(
    options: Settings, given: set[str], data: Dataset, design: Design, prior: Prior | None
) -> Settings:
    """Controls add about 1 / m to an estimate's variance, and a long chain of them finds far modes."""
    if options.sampler != "matched":
        return options
    controls, sweeps, shrunk = options.controls, options.sweeps, prior is not None
    cases = data.cases * (_THRIFT if prior and prior.centre else 1)
    if "controls" not in given:
        rows = (
            _CHEAP_ROWS
            if shrunk
            else min(
                _CHEAP_CODES // max(len(data.domain), _ROW_CODES), _CHEAP_HESSIAN // len(design.terms) ** 2
            )
        )
        controls = max(_FEWEST_CONTROLS if shrunk else controls, min(_MOST_CHEAP_CONTROLS, rows // cases))
    if shrunk and "sweeps" not in given:
        length = min(_CHAIN_SWEEPS, _CHEAP_SWEEPS // cases)
        sweeps = max(sweeps, min(_MOST_CHEAP_SWEEPS, length // controls))
    return options.model_copy(update={"controls": controls, "sweeps": sweeps})


def _empty_margins(data: Dataset, terms: tuple[Term, ...]) -> list[str]:
    """Combinations that the model has a parameter for, that are possible, and that no case has."""
    largest, domain = generators(terms), data.domain
    # The same pass counts the edges, for the proposal of matched controls.
    counted = data.tabulate([*largest, *(term for term in terms if len(term) == 2)])
    return [
        " & ".join(f"{domain[v].name}={domain[v].levels[code]}" for v, code in zip(term, codes, strict=True))
        for term, counts in zip(largest, counted, strict=False)
        for codes in np.argwhere((counts == 0) & data.zeros.possible_margin(term))
    ]


def _warnings(result: Estimate, data: Dataset, options: EstimateOptions, empty: list[str]) -> Iterator[str]:
    facts, method = result.facts, registry.method(options.likelihood)
    if not facts.converged:
        yield (
            f"The fit did not converge: its largest score is {facts.max_score:.3g}. "
            "Try a larger --ridge or a smaller model."
        )
    if empty and facts.ridge_rule != ADAPTIVE and (facts.ridge or 0) < ridge.LOWEST_SAFE:
        yield (
            f"The unpenalised estimate does not exist, because these margins are empty: {listing(empty)}. "
            "Their "
            "effects and errors mean nothing. Give a larger --ridge, pool levels, "
            "or declare them with --zeros."
        )
    elif empty and facts.ridge_rule == SLIGHT:
        yield (
            f"These margins are empty: {listing(empty)}. Their effects have no finite estimate, and a slight "
            "ridge holds them, so read them only as large. Pool levels, or declare the margins with --zeros."
        )
    elif facts.ridge == 0 and facts.drifting:
        yield "The data are separated: some estimates run to infinity. Give a positive --ridge."
    if (facts.separated_share or 0) > _MOSTLY_SEPARATED:
        remedy = "--likelihood ncc --sampler matched" if options.sampler == "uniform" else "a larger --ridge"
        yield (
            f"The {options.sampler} controls are separated from the cases: the fit tells "
            f"{facts.separated_share:.0%} of them apart with p > 0.999, and learns little from those. "
            f"The estimates can be far from the truth. Use {remedy}."
        )
    if facts.rounds and abs(facts.rounds[-1] + math.log((facts.round_controls or 0) + 1)) > _UNSETTLED_PILOT:
        yield (
            "The pilot for the matched controls did not settle, so the fit may be poor. "
            "Use a smaller model or a larger --ridge."
        )
    # Good and Turing: the cases outside singleton cells estimate the occupied cells' probability.
    occupied = 1 - (data.census.cells - data.census.repeated_cells) / data.cases
    if options.sampler == "uniform" and method.reads is Reads.STRATA and occupied > _DENSE_TABLE:
        yield (
            f"The table is dense: the occupied cells hold about {occupied:.0%} of the probability. Uniform "
            "controls come from empty cells only, which biases the effects. Use --sampler matched with ncc."
        )
    yield from method.warnings
    if options.standard_errors and result.covariance is None:
        yield (
            f"No standard errors were computed, because the model has over {covariance.MOST_PARAMETERS:,} "
            "parameters. Name the terms that need them with --errors-for."
        )
    if facts.design_df and facts.design_df < _FEW_DF and result.covariance is not None:
        yield (
            f"The design has only {facts.design_df} degrees of freedom, "
            "as it has few clusters or replicates. "
            "Intervals allow for that, but the standard errors themselves are rough."
        )
