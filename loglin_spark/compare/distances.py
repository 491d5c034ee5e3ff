"""Jeffreys divergences between groups, free of sampling noise."""

from collections.abc import Callable, Mapping
from itertools import combinations

import numpy as np
import pandas as pd

from loglin_spark.compare.profile import BATCHES, Half, Profile

COLUMNS = ["group_a", "group_b", "distance", "std_error", "lower", "upper", "margins", "margins_std_error"]


def distances(profiles: Mapping[str, Profile]) -> pd.DataFrame:
    """(λa − λb)·(Ea m − Eb m), with λ from one half of each group and E m from the other, both ways round.

    From the same cases, the noise in the two factors would add about q / N, and a small group would look
    distant. Across halves the noise has mean zero.
    """
    rows = []
    for a, b in combinations(profiles, 2):
        halves = profiles[a].halves, profiles[b].halves
        value, error = _crossed(*halves, lambda one, other: one.theta - other.theta)
        marginal, marginal_error = _crossed(*halves, _margins_tilt)
        distance, interval = max(0.0, value), (max(0.0, value - 2 * error), max(0.0, value + 2 * error))
        rows.append([a, b, distance, error, *interval, min(distance, max(0.0, marginal)), marginal_error])
    return pd.DataFrame(rows, columns=COLUMNS)


def _crossed(
    first: list[Half], second: list[Half], contrast: Callable[[Half, Half], np.ndarray]
) -> tuple[float, float]:
    """The estimate and its standard error. Noise in λ adds as much as that in E m, and in step with it."""
    value = variance = 0.0
    for fitted, measured in (0, 1), (1, 0):
        difference = contrast(first[fitted], second[fitted])
        value += difference @ (first[measured].mean - second[measured].mean) / 2
        for half in first[measured], second[measured]:
            residuals = (half.totals @ difference - half.mass * (half.mean @ difference)) / half.mass.sum()
            variance += residuals @ residuals * BATCHES / (BATCHES - 1)
    return float(value), float(variance) ** 0.5


def _margins_tilt(one: Half, other: Half) -> np.ndarray:
    """The change in main effects alone that would give one group the other's margins, to second order.

    Its divergence is the whole distance where the groups have the same interactions, and a part otherwise.
    """
    size = len(one.answer_covariance)
    covariance = (one.answer_covariance + other.answer_covariance) / 2
    covariance += np.eye(size) * 0.2 / min(one.mass.sum(), other.mass.sum())
    tilt = np.zeros(len(one.theta))
    tilt[:size] = np.linalg.solve(covariance, (one.mean - other.mean)[:size])
    return tilt
