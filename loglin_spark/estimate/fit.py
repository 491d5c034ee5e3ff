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
from loglin_spark.estimate.pilot import Pilot, ample_controls
from loglin_spark.estimate.result import Estimate
from loglin_spark.estimate.sampled import fit_sampled
from loglin_spark.options.fit import EstimateOptions
from loglin_spark.table.design import Design, design_of
from loglin_spark.table.terms import Term, generators

EXACT = ("poisson", "multinomial")
_EXACT_CELLS = 1_000_000
_FEW_CLUSTERS = 30
Settings = TypeVar("Settings", bound=EstimateOptions)


def check_options(options: EstimateOptions) -> None:
    if options.sampler == "matched" and options.likelihood in ("zdpoi", "clogit"):
        raise InputError(
            f"--likelihood {options.likelihood} needs controls that are independent of the cases. "
            "Use --sampler uniform, or --likelihood ncc."
        )
    if options.pi is not None and options.likelihood not in ("zdpoi", "auto"):
        raise InputError("--pi belongs to --likelihood zdpoi. Give that too, or use --controls.")


def resolved(options: Settings, data: Dataset, design: Design | None = None) -> Settings:
    """The options with `auto` settled. Naming a sampler or π asks for a likelihood that uses it."""
    likelihood = options.likelihood
    if likelihood == "auto":
        small = data.domain.cells <= _EXACT_CELLS and options.sampler == "auto"
        exact = small and (design is None or exact_tree(design, data.zeros) is not None)
        likelihood = "zdpoi" if options.pi is not None else "poisson" if exact else "ncc"
    check_options(options.model_copy(update={"likelihood": likelihood}))
    sampler = "auto" if likelihood in EXACT else options.sampler
    if sampler == "auto" and likelihood not in EXACT:
        sampler = "matched" if likelihood in ("ncc", "dlogit") else "uniform"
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
) -> Estimate:
    design = design_of(data.domain.sizes, terms)
    options = resolved(options, data, design)
    if data.clustered and data.clusters < 2:
        raise InputError(
            "The --cluster column has one value only. Name a column of several clusters, or none."
        )
    exact, empty = options.likelihood in EXACT, _empty_margins(data, terms)
    if exact:
        wanted = options.standard_errors or bool(errors_for)
        result = fit_exact(data, design, options.model_copy(update={"standard_errors": wanted}), not empty)
    else:
        result = fit_sampled(data, design, options, start, errors_for, checkpoint)
    facts: dict[str, Any] = {
        "likelihood": options.likelihood,
        "sampler": None if exact else options.sampler,
        "controls": None if exact or options.pi is not None else options.controls,
        "sweeps": options.sweeps if options.sampler == "matched" else None,
        "seed": options.seed,
        "cases": data.cases,
        "occupied_cells": data.census.cells,
        "weighted": data.weighted,
        "clusters": data.clusters if data.clustered else None,
        "parameters": design.size,
        "deviance": None,
        "df_residual": None,
        "empty_margins": empty[:200],
    } | result.facts
    unbounded = facts["ridge"] == 0 and (bool(empty) or facts["drifting"])
    facts["separated"] = unbounded or facts.get("separated_share", 0) > 0.5
    result = replace(result, facts=facts)
    return replace(result, warnings=(*_warnings(result, data, options, empty), *result.warnings))


def _empty_margins(data: Dataset, terms: tuple[Term, ...]) -> list[str]:
    """Combinations that the model has a parameter for, that are possible, and that no case has."""
    largest, domain = generators(terms), data.domain
    return [
        " & ".join(f"{domain[v].name}={domain[v].levels[code]}" for v, code in zip(term, codes, strict=True))
        for term, counts in zip(largest, data.tabulate(largest), strict=True)
        for codes in np.argwhere((counts == 0) & data.zeros.possible_margin(term))
    ]


def _warnings(result: Estimate, data: Dataset, options: EstimateOptions, empty: list[str]) -> Iterator[str]:
    facts = result.facts
    if not facts["converged"]:
        yield (
            f"The fit did not converge: its largest score is {facts['max_score']:.3g}. "
            "Try a larger --ridge or a smaller model."
        )
    if empty and facts["ridge"] < ridge.LOWEST_SAFE:
        yield (
            f"The unpenalised estimate does not exist, because these margins are empty: {listing(empty)}. "
            "Their "
            "effects and errors mean nothing. Give a larger --ridge, pool levels, "
            "or declare them with --zeros."
        )
    elif facts["ridge"] == 0 and facts["drifting"]:
        yield "The data are separated: some estimates run to infinity. Give a positive --ridge."
    if facts.get("separated_share", 0) > 0.5:
        remedy = "--likelihood ncc --sampler matched" if options.sampler == "uniform" else "a larger --ridge"
        yield (
            f"The {options.sampler} controls are separated from the cases: the fit tells "
            f"{facts['separated_share']:.0%} of them apart with p > 0.999, and learns little from those. "
            f"The estimates can be far from the truth. Use {remedy}."
        )
    if facts.get("rounds") and abs(facts["rounds"][-1] + math.log(facts["round_controls"] + 1)) > 0.7:
        yield (
            "The pilot for the matched controls did not settle, so the fit may be poor. "
            "Use a smaller model or a larger --ridge."
        )
    # Good and Turing: the cases outside singleton cells estimate the occupied cells' probability.
    occupied = 1 - (data.census.cells - data.census.repeated_cells) / data.cases
    if options.sampler == "uniform" and options.likelihood != "zdpoi" and occupied > 0.2:
        yield (
            f"The table is dense: the occupied cells hold about {occupied:.0%} of the probability. Uniform "
            "controls come from empty cells only, which biases the effects. Use --sampler matched with ncc."
        )
    if options.likelihood == "clogit":
        yield (
            "Breslow's approximation shrinks effects toward zero, "
            "unless controls outnumber cases among cells "
            "like the cases'. Compare with --likelihood ncc before quoting these estimates."
        )
    if options.standard_errors and result.covariance is None:
        yield (
            f"No standard errors were computed, because the model has over {covariance.MOST_PARAMETERS:,} "
            "parameters. Name the terms that need them with --errors-for."
        )
    if data.clustered and data.clusters < _FEW_CLUSTERS and result.covariance is not None:
        yield f"With only {data.clusters} clusters, the standard errors tend to be too small."
