"""A model for each group, and their comparison."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from loglin_spark.checkpoint import Checkpoint
from loglin_spark.compare.comparison import Comparison
from loglin_spark.compare.differences import differences
from loglin_spark.compare.distances import distances
from loglin_spark.compare.profile import Profile, profile
from loglin_spark.engine.base import Blocks
from loglin_spark.errors import InputError, listing
from loglin_spark.job import single
from loglin_spark.job.completion import Completion, Side, one_side
from loglin_spark.job.group_tasks import GroupRunner
from loglin_spark.model import storage
from loglin_spark.model.fitted import Fitted
from loglin_spark.model.saved_facts import read_facts, search_json
from loglin_spark.options.fit import Options
from loglin_spark.select.facts import SearchFacts
from loglin_spark.select.search import Selection
from loglin_spark.specify.specification import Specification
from loglin_spark.survey.survey import Group, Survey
from loglin_spark.table.cases import Cases
from loglin_spark.table.design import design_of
from loglin_spark.table.domain import Domain
from loglin_spark.table.terms import Term, hierarchy, parameters

_COMPARED_PARAMETERS = 6000
"""The comparison needs each group's whole covariance."""


@dataclass(frozen=True)
class _Work:
    """What is done to one group. Each step returns JSON, which a checkpoint can keep."""

    domain: Domain
    spec: Specification
    options: Options
    codebook: dict[str, Any]
    engine: str

    def asked(self, group: Group) -> list[int]:
        return [variable for variable, name in enumerate(self.domain.names) if name not in group.not_asked]

    def _completion(self, kept: list[int], group: Group, rows: Blocks[Cases], side: Side) -> Any:
        # A row's side depends on its answers, so every step must split by the same questions.
        asked, size = self.asked(group), group.counts.used
        whole, domain = self.domain.subset(asked), self.domain.subset(kept)
        rows = one_side(whole, self.spec.sampling, self.options, _columns(rows, asked, whole), size, side)
        rows = _columns(rows, [asked.index(variable) for variable in kept], domain)
        return Completion.of(domain, self.spec.restricted(kept), self.options, rows, size)

    def search(self, group: Group, rows: Blocks[Cases], checkpoint: Checkpoint) -> dict[str, Any]:
        kept = self.asked(group)
        with self._completion(kept, group, rows, "searched") as completion, completion.dataset() as data:
            chosen = single.choose(data, self.spec.restricted(kept), self.options, checkpoint)
        terms = [[kept[variable] for variable in term] for term in chosen.terms]
        return {"terms": terms, "facts": search_json(chosen.facts), "warnings": chosen.warnings}

    def fit(
        self, searches: Mapping[str, Any], group: Group, rows: Blocks[Cases], checkpoint: Checkpoint
    ) -> dict[str, Any]:
        kept = self.asked(group)
        domain, spec, chosen = self.domain.subset(kept), self.spec.restricted(kept), None
        if own := searches.get(group.name):
            chosen = Selection(
                spec.terms or (),
                facts=replace(read_facts(SearchFacts, own["facts"]), shared=True),
                warnings=tuple(own["warnings"]),
            )
        model = single.fit_rows(
            domain, _columns(rows, kept, domain), group.counts.used, spec, self.options, checkpoint, chosen
        )
        facts = replace(model.fit, rows=group.counts, engine=self.engine, job=checkpoint.scope)
        notes = (f"Not asked in this group, and so left out: {listing(group.not_asked)}.",) * bool(
            group.not_asked
        )
        return storage.to_json(
            replace(model, group=group.name, fit=facts, codebook=self.codebook, notes=notes)
        )

    def profile(
        self,
        kept: list[int],
        terms: tuple[Term, ...],
        shares: list[np.ndarray],
        group: Group,
        rows: Blocks[Cases],
        _: Checkpoint,
    ) -> dict[str, Any]:
        with self._completion(kept, group, rows, "fitted") as completion, completion.dataset() as data:
            design = design_of(data.domain.sizes, terms)
            return profile(data, design, shares, self.options.seed, self.options.standard_errors).as_json()


def _columns(rows: Blocks[Cases], kept: list[int], domain: Domain) -> Blocks[Cases]:
    if not kept:
        raise InputError("No question was answered in this group.")
    # Narrowing the type turns a gap into the narrower type's gap.
    return rows.map(
        lambda cases: [replace(cases, cells=np.ascontiguousarray(cases.cells[:, kept], domain.dtype))]
    )


def fit_groups(
    survey: Survey,
    spec: Specification,
    options: Options,
    checkpoint: Checkpoint,
    earlier: Callable[[str], Any],
) -> Comparison:
    """`earlier(name)` gives a group's model.json from an earlier run, to be kept if it still holds."""
    work = _Work(survey.domain, spec, options, survey.codebook, survey.rows.engine.name)
    settings = single.identity(survey.domain, spec, options), survey.codebook, options.time_budget
    runner = GroupRunner(survey, checkpoint.within(settings))
    searches: dict[str, Any] = {}
    if options.graphs == "shared" and spec.terms is None:
        searches = runner.run("search", work.search)
        union = hierarchy(
            (term for search in searches.values() for term in search["terms"]), survey.domain.sizes
        )
        work = replace(work, spec=replace(spec, terms=union))
    saved = runner.run("fit", partial(work.fit, searches), work.spec.terms, earlier)
    models = {name: storage.from_json(document, name) for name, document in saved.items()}
    failures = dict(runner.failures)
    if not models:
        raise InputError(
            "No group could be fitted. "
            + " ".join(f"{name}: {why}" for name, why in list(failures.items())[:3])
        )

    domain = survey.domain
    kept = [
        v
        for v, name in enumerate(domain.names)
        if all(name in model.domain.names for model in models.values())
    ]
    common = domain.subset(kept)
    terms, left_out = _compared_terms(common, models)
    shares = [np.sum([_counts(model, name) for model in models.values()], axis=0) for name in common.names]
    shares = [counts / counts.sum() for counts in shares]
    profiles = {}
    if len(models) > 1 and kept:
        found = runner.run(
            "comparison",
            partial(work.profile, kept, terms, shares),
            (kept, terms, [s.round(9).tolist() for s in shares]),
        )
        profiles = {name: Profile.from_json(document) for name, document in found.items()}
    design = design_of(common.sizes, terms)
    notes = list(survey.notes)
    if len(kept) < len(domain):
        absent = [name for name in domain.names if name not in common.names]
        notes.append(
            f"Distances and tests leave out the questions that some group was not asked: {listing(absent)}."
        )
    if left_out:
        notes.append(
            f"Distances and tests leave out the {left_out:,} terms that the fewest groups have, for size."
        )
    return Comparison(
        options.by,
        models,
        failures,
        distances(profiles),
        differences(common, design, shares, profiles),
        survey.counts,
        "own" if work.spec.terms is None else "shared",
        tuple(_warnings(models, profiles, runner.failures, failures)),
        tuple(notes),
    )


def _counts(model: Fitted, name: str) -> Any:
    assert model.counts is not None
    return model.counts[model.domain.position(name)]


def _compared_terms(domain: Domain, models: Mapping[str, Fitted]) -> tuple[tuple[Term, ...], int]:
    """The union of the groups' terms, as far as a dense covariance allows, and how many more there are."""
    known = set(domain.names)
    holders = Counter(
        tuple(map(domain.position, names))
        for model in models.values()
        for names in map(model.names, model.design.terms)
        if known.issuperset(names)
    )
    # A term's subsets are in at least as many groups as it is, so they come before it.
    ranked = sorted(holders, key=lambda term: (-holders[term], len(term), term))
    fitting = int(
        (np.cumsum([parameters(term, domain.sizes) for term in ranked]) <= _COMPARED_PARAMETERS).sum()
    )
    return hierarchy(ranked[:fitting], domain.sizes), len(ranked) - fitting


def _warnings(
    models: Mapping[str, Fitted],
    profiles: Mapping[str, Profile],
    all_failures: Mapping[str, str],
    unfitted: Mapping[str, str],
) -> Iterator[str]:
    for name, reason in all_failures.items():
        yield f"{name} has no {'model' if name in unfitted else 'distances or tests'}: {reason}"
    by_text: dict[str, list[str]] = {}
    for name, model in models.items():
        for warning in model.warnings:
            by_text.setdefault(warning, []).append(name)
    yield from (f"{listing(names)}: {warning}" for warning, names in by_text.items())
    if unsettled := [name for name, found in profiles.items() if not found.converged]:
        yield f"A fit behind the distances and tests separated or did not converge for {listing(unsettled)}."
    if profiles and any(model.fit.imputations for model in models.values()):
        yield "Distances and tests between groups use one imputation, so their errors are too small."
