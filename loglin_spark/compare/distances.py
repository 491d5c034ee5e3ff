"""Jeffreys divergences between groups, free of sampling noise."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
import pandas as pd

from loglin_spark.compare.profile import BATCHES, Half, Profile
from loglin_spark.table.design import Design

COLUMNS = ["group_a", "group_b", "distance", "std_error", "lower", "upper", "margins", "margins_std_error"]


def distances(design: Design, profiles: Mapping[str, Profile]) -> pd.DataFrame:
    """(λa − λb)·(Ea m − Eb m), with λ from one half of each group and E m from the other, both ways round.

    From the same cases, the noise in the two factors would add about q / N, and a small group would look
    distant. Across halves the noise has mean zero. `margins` is the same between independence models.
    """
    margins = {
        name: [_margins_only(design, half) for half in profile.halves] for name, profile in profiles.items()
    }
    rows = []
    for a, b in combinations(profiles, 2):
        value, error = _crossed(profiles[a].halves, profiles[b].halves)
        marginal, marginal_error = _crossed(margins[a], margins[b])
        interval = max(0.0, value - 2 * error), max(0.0, value + 2 * error)
        rows.append([a, b, max(0.0, value), error, *interval, max(0.0, marginal), marginal_error])
    return pd.DataFrame(rows, columns=COLUMNS)


def _crossed(first: list[Half], second: list[Half]) -> tuple[float, float]:
    """The estimate and its standard error. Noise in λ adds as much as that in E m, and in step with it."""
    value = variance = 0.0
    for fitted, measured in (0, 1), (1, 0):
        difference = first[fitted].theta - second[fitted].theta
        value += difference @ (first[measured].mean - second[measured].mean) / 2
        for half in first[measured], second[measured]:
            residuals = (half.totals @ difference - half.mass * (half.mean @ difference)) / half.mass.sum()
            variance += residuals @ residuals * BATCHES / (BATCHES - 1)
    return float(value), float(variance) ** 0.5


def _margins_only(design: Design, half: Half) -> Half:
    totals, theta = half.totals.sum(axis=0), np.zeros(design.size)
    for variable in range(len(design.sizes)):
        span = design.span((variable,))
        theta[span] = np.log((totals[span] + 0.5) / (max(0, half.mass.sum() - totals[span].sum()) + 0.5))
    return Half(theta, half.totals, half.mass)
