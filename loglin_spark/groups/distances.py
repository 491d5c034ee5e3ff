"""Jeffreys divergences between groups, free of sampling noise."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd

from loglin_spark.groups.profile import BATCHES, Half, Profile
from loglin_spark.model.comparison import DISTANCE_COLUMNS

_STEADYING = 10
"""For each main effect, so many cases with the covariance of all groups are added to those of two."""


def distances(
    profiles: Mapping[str, Profile], expected: Mapping[tuple[str, str], float] | None = None
) -> pd.DataFrame:
    """(λa − λb)·(Ea m − Eb m), with λ from one half of each group and E m from the other, both ways round.

    From the same cases, the noise in the two factors would add about q / N, and a small group would look
    distant. Across halves the noise has mean zero. `expected` is what shrinkage and the choice of terms
    may have left out, which the interval is widened to hold.
    """
    rows, every = [], [half for profile in profiles.values() for half in profile.halves]
    tilt: Callable[[Half, Half], np.ndarray] = lambda one, other: one.margins - other.margins  # noqa: E731
    if every and every[0].margins.ndim == 2:
        tilt = partial(
            _margins_tilt,
            np.average([h.margins for h in every], axis=0, weights=[h.mass.sum() for h in every]),
        )
    for a, b in combinations(profiles, 2):
        halves, rest = (profiles[a].halves, profiles[b].halves), expected[a, b] if expected else 0.0
        value, error = _crossed(*halves, lambda one, other: one.theta - other.theta)
        marginal, marginal_error = _crossed(*halves, tilt)
        error = float(np.hypot(error, rest / 2))
        distance, interval = max(0.0, value), (max(0.0, value - 2 * error), max(0.0, value + 2 * error))
        rows.append([a, b, distance, error, *interval, min(distance, max(0.0, marginal)), marginal_error])
    return pd.DataFrame(rows, columns=DISTANCE_COLUMNS)


def _crossed(
    first: list[Half], second: list[Half], contrast: Callable[[Half, Half], np.ndarray]
) -> tuple[float, float]:
    """The estimate and its standard error. Noise in λ adds as much as that in E m, and in step with it."""
    value = variance = 0.0
    for fitted, measured in (0, 1), (1, 0):
        difference = contrast(first[fitted], second[fitted])
        asked = ~np.isnan(difference)
        for sign, half in (1, first[measured]), (-1, second[measured]):
            totals, mass = half.totals[:, asked] @ difference[asked], half.mass.sum()
            value += sign * totals.sum() / mass / 2
            residuals = (totals - half.mass * totals.sum() / mass) / mass
            variance += residuals @ residuals * BATCHES / (BATCHES - 1)
    return float(value), float(variance) ** 0.5


def _margins_tilt(overall: np.ndarray, one: Half, other: Half) -> np.ndarray:
    """The change in main effects alone that would give one group the other's margins, to second order.

    Its divergence is the whole distance where the groups have the same interactions, and a part otherwise.
    The inverse of a small group's own covariance would be mostly noise, so that leans on the `overall` one.
    """
    size, cases = len(overall), min(one.mass.sum(), other.mass.sum())
    own = cases / (cases + _STEADYING * size)
    covariance = own * (one.margins + other.margins) / 2 + (1 - own) * overall + np.eye(size) * 0.2 / cases
    tilt = np.zeros(len(one.theta))
    tilt[:size] = np.linalg.solve(covariance, (one.mean - other.mean)[:size])
    return tilt
