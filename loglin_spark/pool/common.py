"""The network that the groups have in common.

The group is one more variable, with an edge to every question. Those edges are each group's own main effects,
so that groups which only answer differently make no edge between questions.
"""

from dataclasses import dataclass, replace

import numpy as np

from loglin_spark.cases.dataset import Dataset
from loglin_spark.checkpoint import Checkpoint
from loglin_spark.distribution.annealing import Landmarks
from loglin_spark.engine.base import Engine
from loglin_spark.estimate.fit import estimate
from loglin_spark.estimate.result import Estimate
from loglin_spark.likelihood import registry
from loglin_spark.options.fit import EstimateOptions, Options
from loglin_spark.penalty.penalty import Penalty
from loglin_spark.penalty.prior import Centre, Prior
from loglin_spark.plan.fit import is_crowded
from loglin_spark.plan.search import sample_cases
from loglin_spark.select.constraints import Constraints
from loglin_spark.select.search import Selection, select
from loglin_spark.shrink.empirical_bayes import MAIN_VARIANCE, prior_for
from loglin_spark.table import keys
from loglin_spark.table.cases import Cases
from loglin_spark.table.design import design_of
from loglin_spark.table.domain import Domain, Variable, code_dtype
from loglin_spark.table.sampling_design import SamplingDesign
from loglin_spark.table.terms import Term, hierarchy
from loglin_spark.table.zeros import Zeros
from loglin_spark.variance.covariance import Factored, Shrunk

_EXACT_CELLS = 50_000
"""With the group in every clique, an exact fit of a larger table is slow."""


@dataclass(frozen=True)
class Common:
    """The model of an average group.

    `prior` is centred on its estimates, and holds the shapes that were learned.
    """

    domain: Domain
    fit: Estimate
    prior: Prior
    counts: list[np.ndarray]
    chosen: Selection | None


def stacked(
    domain: Domain, samples: list[Cases], zeros: Zeros, sampling: SamplingDesign, engine: Engine
) -> Dataset:
    """All groups' cases, with the group last. A cluster's name may repeat between groups.

    Strata are set aside, which can only make the common errors a little large.
    """
    wide = Domain((*domain.variables, Variable("(group)", tuple(map(str, range(len(samples)))))))
    parts = [
        replace(
            cases,
            cells=np.column_stack([cases.cells, np.full(len(cases), number)]).astype(code_dtype(wide.sizes)),
            cluster=keys.combine(cases.cluster, number) if sampling.clustered else cases.cluster,
        )
        for number, cases in enumerate(samples)
    ]
    return Dataset.of(
        wide,
        engine.distribute(parts),
        sum(map(len, parts)),
        widened(zeros, wide.sizes),
        replace(sampling, strata=None, units=()),
    )


def widened(zeros: Zeros, sizes: tuple[int, ...]) -> Zeros:
    """For more levels or variables, which no rule names."""
    rules = {
        term: np.pad(table, [(0, sizes[v] - zeros.sizes[v]) for v in term])
        for term, table in zeros.rules.items()
    }
    return Zeros(sizes, rules)


def choose_common(
    data: Dataset,
    options: Options,
    constraints: Constraints,
    start: tuple[Term, ...] | None,
    checkpoint: Checkpoint,
) -> Selection:
    group = len(data.domain) - 1
    required = constraints.required | _by_group(data)
    return select(data, options, replace(constraints, required=required, covariate=group), start, checkpoint)


def _by_group(data: Dataset) -> set[Term]:
    *sizes, _ = data.domain.sizes
    return {(variable, len(sizes)) for variable, size in enumerate(sizes) if size > 1}


def fit_common(
    data: Dataset,
    terms: tuple[Term, ...],
    chosen: Selection | None,
    shrink: bool,
    options: Options,
    checkpoint: Checkpoint,
) -> Common:
    """Without `shrink`, the common effects are left alone unless they crowd the cases."""
    group, sizes = len(data.domain) - 1, data.domain.sizes
    terms = hierarchy([*terms, *_by_group(data)], sizes)
    learned = (chosen and chosen.prior) or prior_for(data, terms, sample_cases(options), options.seed, group)
    design = design_of(sizes[:group], tuple(term for term in terms if group not in term))
    shapes, kept = learned.among(range(group))
    prior = learned
    if not (shrink or is_crowded(data, design)):
        prior = replace(learned, variances=learned.variances.copy())
        prior.variances[kept] = MAIN_VARIANCE
    settings = EstimateOptions(
        seed=options.seed, likelihood=registry.FOR_ANY_TABLE if data.domain.cells > _EXACT_CELLS else "auto"
    )
    whole = estimate(
        data, terms, settings, checkpoint=checkpoint.within(terms), penalty=Penalty.learned(prior)
    )
    assert whole.shrunk is not None
    own = replace(prior, start=whole.shrunk.beta).among(range(group))[0]
    loading = own.loading(design)

    def narrowed(wide: Factored) -> Factored:
        inside = np.isin(wide.joint, kept)
        joint = np.searchsorted(kept, wide.joint[inside])
        return Factored(
            np.arange(design.size), wide.matrix[np.ix_(inside, inside)], loading, joint, wide.alone[kept]
        )

    covariance = narrowed(whole.covariance) if isinstance(whole.covariance, Factored) else None
    shrunk = Shrunk(own, own.start, whole.shrunk.posterior and narrowed(whole.shrunk.posterior))
    errors = 1 / (own.information * data.cases / own.dispersion + 1 / own.variances)
    if covariance:
        errors[covariance.joint] = np.diag(covariance.matrix)
    facts = replace(
        whole.facts,
        parameters=design.size,
        effective_parameters=None,
        pilot=None,
        empty_margins=(),
        deviance=None,
        pearson=None,
        df_residual=None,
    )
    landmarks = Landmarks.of(design.sizes, data.margins_of([term for term in design.terms if len(term) <= 2]))
    fit = Estimate(
        design,
        loading @ own.start,
        covariance,
        facts=facts,
        warnings=whole.warnings,
        shrunk=shrunk,
        landmarks=landmarks,
    )
    centred = replace(shapes, start=own.start, centre=Centre(own.start, errors, own.variances))
    return Common(data.domain.subset(range(group)), fit, centred, data.margins[:group], chosen)
