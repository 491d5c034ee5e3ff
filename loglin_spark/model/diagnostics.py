"""How well a model reproduces the observed one-way and two-way margins."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from loglin_spark.model.fitted import Fitted
from loglin_spark.table.pairs import pair_counts, pair_sums
from loglin_spark.table.terms import edges

MOST_LEVELS = 1600
"""A model with more levels than this, over all its variables, keeps no counts of pairs."""
_LISTED_CELLS = 2**17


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


def margin_fit(model: Fitted) -> MarginFit | None:
    if model.pair_counts is None:
        return None
    sizes, domain = model.domain.sizes, model.domain
    spans = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]
    observed = model.pair_counts / model.pair_counts[spans[0], spans[0]].sum()
    fitted, draws = _fitted_pairs(model)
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


def _fitted_pairs(model: Fitted) -> tuple[np.ndarray, int | None]:
    if listed := model.domain.cells <= _LISTED_CELLS:
        cells, shares = model.distribution.table()
    else:
        cells, shares, *_ = model.sample or model.distribution.weighted_sample(
            model.fit.cases or _LISTED_CELLS
        )
    sizes = model.domain.sizes
    return pair_counts(sizes, pair_sums(sizes, cells, shares * 1e9)) / 1e9, None if listed else len(cells)
