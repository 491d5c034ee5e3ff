"""How well a model reproduces the observed one-way and two-way margins."""

from dataclasses import dataclass, field
from functools import lru_cache
from itertools import combinations

import numpy as np
import pandas as pd

from loglin_spark.model.fitted import Fitted
from loglin_spark.table.design import Design
from loglin_spark.table.pairs import pair_counts, pair_sums
from loglin_spark.table.terms import edges
from loglin_spark.table.zeros import Zeros

MOST_LEVELS = 1600
"""A model with more levels than this, over all its variables, keeps no counts of pairs."""
_FEWEST_DRAWS, _MOST_DRAWS, _DRAWS_PER_CASE = 5000, 50_000, 5
"""The simulated margins need not be much more precise than the observed ones."""
FAR_OFF, _SAMPLING_SLACK = 0.05, 1.5
"""A fitted share may miss by this much, and by this over √N, which is three standard errors at most."""


@dataclass(frozen=True)
class MarginFit:
    """`margins`: term, levels, order, observed and fitted shares, for each cell of the model's one-way and
    two-way margins. `left_out`: variable_a, variable_b and misfit (Cohen's w) of each absent edge, worst
    first. `draws` is the size of the sample behind the fitted shares, and None if they are exact.
    """

    margins: pd.DataFrame
    left_out: pd.DataFrame
    draws: int | None

    @property
    def worst_error(self) -> float:
        return float((self.margins["observed"] - self.margins["fitted"]).abs().max())


def tolerance(model: Fitted) -> float:
    return FAR_OFF + _SAMPLING_SLACK / (model.fit.cases or 1) ** 0.5


def margin_fit(model: Fitted) -> MarginFit | None:
    """Brief annealing can leave so few particles that their noise looks like misfit, so that is confirmed."""
    if model.pair_counts is None:
        return None
    check = _margin_fit(model, False)
    if check.worst_error > tolerance(model) and check.draws and model.rough_distribution.tree is None:
        return _margin_fit(model, True)
    return check


def _margin_fit(model: Fitted, fine: bool) -> MarginFit:
    assert model.pair_counts is not None
    sizes, domain = model.domain.sizes, model.domain
    spans = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]
    observed = model.pair_counts / model.pair_counts[spans[0], spans[0]].sum()
    fitted, draws = _fitted_pairs(_ByEstimates(model.design, model.theta.tobytes(), model.zeros, model), fine)
    rows = [
        (variable.name, level, 1, observed[place, place], fitted[place, place])
        for variable, span in zip(domain.variables, spans, strict=True)
        for place, level in enumerate(variable.levels, start=span.start)
    ]
    present, left_out = set(edges(model.design.terms)), []
    for a, b in combinations(range(len(sizes)), 2):
        seen, expected = observed[spans[a], spans[b]], fitted[spans[a], spans[b]]
        if (a, b) in present:
            name = ":".join(model.names((a, b)))
            rows += [
                (name, f"{domain[a].levels[i]}:{domain[b].levels[j]}", 2, seen[i, j], expected[i, j])
                for i, j in np.ndindex(seen.shape)
            ]
        else:
            floor = 1 / (draws or 1e12)
            left_out.append(
                (*model.names((a, b)), float(((seen - expected) ** 2 / (expected + floor)).sum()) ** 0.5)
            )
    absent = pd.DataFrame(left_out, columns=["variable_a", "variable_b", "misfit"])
    return MarginFit(
        pd.DataFrame(rows, columns=["term", "levels", "order", "observed", "fitted"]),
        absent.sort_values("misfit", ascending=False, ignore_index=True),
        draws,
    )


@dataclass(frozen=True)
class _ByEstimates:
    """A cache key under which a fit's check serves its report too."""

    design: Design
    theta: bytes
    zeros: Zeros
    model: Fitted = field(compare=False)


@lru_cache(maxsize=2)
def _fitted_pairs(key: _ByEstimates, fine: bool) -> tuple[np.ndarray, int | None]:
    model, sizes = key.model, key.design.sizes
    if model.domain.cells <= 2**17:
        cells, shares = model.distribution.table()
        return pair_counts(sizes, pair_sums(sizes, cells, shares * 1e9)) / 1e9, None
    draws = min(_MOST_DRAWS, max(_FEWEST_DRAWS, _DRAWS_PER_CASE * (model.fit.cases or _MOST_DRAWS)))
    cells = (model.distribution if fine else model.rough_distribution).sample(0, draws, 0)
    return pair_counts(sizes, pair_sums(sizes, cells, np.ones(draws))) / draws, draws
