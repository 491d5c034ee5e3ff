"""Does a fitted model match the data? Fresh chains, drawn as a user's samples are, must give its margins."""

from dataclasses import replace

import numpy as np

from loglin_spark.distribution.distribution import Distribution
from loglin_spark.errors import listing
from loglin_spark.estimate.case_summary import CaseSummary
from loglin_spark.estimate.result import Estimate
from loglin_spark.progress import log
from loglin_spark.solve.margin_information import MarginInformation
from loglin_spark.table import lookup
from loglin_spark.table.terms import Term

_NOISE, _LEAST_TOLERANCE = 5.0, 0.04
"""In standard deviations of one respondent: a mean may be off by the first over the root of the number of
chains, and always by the second. For a share of one half, that is 0.02."""
_SLACK_IF_MATCHED, _SAMPLING_SLACK = 0.06, 3.0
"""Matched controls do not aim at the margins, and so may miss by this much more, and by this over √N."""
_LOG_SMALLEST_MODE = np.log(1e-3)
"""A model keeps the modes that hold this much. Samples would hardly miss the others."""


def checked(fit: Estimate, cases: CaseSummary, matched: bool) -> Estimate:
    """With `converged` taken back, and a warning, if a margin misses by more than the penalty explains."""
    assert fit.penalty is not None
    log.info("Checking the fitted margins")
    data, design = cases.data, fit.design
    landmarks = cases.landmarks_under(fit.theta, fit.landmarks or cases.landmarks)
    model = Distribution(design, fit.theta, data.zeros, landmarks)
    sample = model.weighted_sample(data.cases)
    heavy = design.log_rates(fit.theta, landmarks.modes) - sample.log_z > _LOG_SMALLEST_MODE
    counts = lookup.tabulate(lookup.Tables.over(design.terms, design.sizes), sample.cells, sample.weights)
    fitted = dict(
        zip(design.terms, lookup.shaped(counts * data.cases, design.terms, design.sizes), strict=True)
    )
    gaps = {term: (cases.margins[term] - fitted[term]) / data.cases for term in design.terms}

    tolerance = max(_LEAST_TOLERANCE, _NOISE / sample.chains**0.5)
    tolerance += matched * (_SLACK_IF_MATCHED + _SAMPLING_SLACK / data.effective_cases**0.5)
    misses = _standardised_misses(fit, cases, fitted)
    off = sorted((term for term in misses if misses[term] > tolerance), key=lambda term: -misses[term])
    largest = max(float(np.abs(gaps[variable,]).max()) for variable in range(len(design.sizes)))
    return replace(
        fit,
        facts=replace(
            fit.facts, converged=bool(fit.facts.converged and not off), margin_gap=round(largest, 4)
        ),
        warnings=(_warning(cases, off, gaps, matched),) + fit.warnings if off else fit.warnings,
        landmarks=landmarks._replace(modes=landmarks.modes[heavy]),
        sample=sample,
    )


def _standardised_misses(
    fit: Estimate, cases: CaseSummary, fitted: dict[Term, np.ndarray]
) -> dict[Term, float]:
    """For each term, its largest score beyond the penalty's pull, in standard deviations of one respondent."""
    assert fit.penalty is not None
    prior = fit.shrunk.prior if fit.shrunk else fit.penalty.as_prior(fit.design, cases.data.zeros)
    if fit.shrunk and fit.penalty.prior and fit.penalty.prior.centre:
        prior = replace(prior, variances=fit.penalty.prior.variances)  # Those of the departures alone.
    coordinates, beta = prior.coordinates, fit.shrunk.beta if fit.shrunk else fit.theta
    gaps = np.abs(coordinates.sums(cases.margins) - coordinates.sums(fitted))
    unexplained = gaps - np.abs(prior.precision * (beta - prior.mean))
    variances = np.maximum(*(MarginInformation(coordinates, own).diagonal for own in (cases.margins, fitted)))
    misses = unexplained / np.sqrt((variances + 1) * cases.data.cases)
    return {term: misses[span].max(initial=0) for term, span in coordinates.spans.items()}


def _warning(cases: CaseSummary, off: list[Term], gaps: dict[Term, np.ndarray], matched: bool) -> str:
    domain = cases.data.domain
    worst = max(off, key=lambda term: np.abs(gaps[term]).max())
    cell = np.unravel_index(np.abs(gaps[worst]).argmax(), gaps[worst].shape)
    answers = " and ".join(
        f"{domain[v].name} = {domain[v].levels[code]}" for v, code in zip(worst, cell, strict=True)
    )
    observed = cases.margins[worst][cell] / cases.data.cases
    questions = list(
        dict.fromkeys(domain[variable].name for term in sorted(off, key=len) for variable in term)
    )
    remedy = (
        "Leave out --likelihood, --sampler, --controls and --sweeps, so that the controls come from the model."
        if matched
        else "Leave out those that repeat others, declare impossible combinations with --zeros, or give a larger --ridge."
    )
    return (
        f"The fit did not converge: it does not reproduce the answers to {listing(questions)}. For one, {answers} "
        f"has {observed:.1%} in the data and {abs(observed - gaps[worst][cell]):.1%} in the model. "
        f"Scores, samples and probabilities are off. {remedy}"
    )
