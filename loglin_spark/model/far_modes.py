"""Probability that a model has put where nobody is, and where annealing would not look.

Such a mode is a few cells of a very high rate, such as one extreme answer to every question. Chains are
started there, and importance sampling around them adds up all cells that are likelier than nearly any typical
one.
"""

import numpy as np
from scipy.special import expit, logsumexp

from loglin_spark.distribution.gibbs import Gibbs
from loglin_spark.model.fitted import Fitted
from loglin_spark.shrink.conditionals import PseudoLikelihood
from loglin_spark.table import keys, lookup
from loglin_spark.table.cases import Cases

_TYPICAL, _TOP = 2000, 0.002
_CHAINS, _DRAWS = 256, 6000
_COLDNESS, _SWEEPS = (3.0, 2.0, 1.5, 1.25, 1.0), 6
"""Multiples of λ. Cold chains fall into the modes, and the last three temperatures are sampled around."""
_SMOOTHING = 0.03
_FEWEST_DRAWS = 5
"""An estimate that rests on fewer effective draws than this says nothing."""


def unseen_share(model: Fitted) -> float:
    """The probability of the likeliest cells, less that which the model's samples give them."""
    if model.rough_distribution.tree is not None:
        return 0.0
    typical = model.rough_distribution.sample(0, _TYPICAL, 1)
    high = np.quantile(model.design.log_rates(model.theta, typical), 1 - _TOP)
    chances = PseudoLikelihood(model.design).chances(
        model.theta, Cases.of(_centres(model, typical[:_CHAINS]))
    )
    chances = [(1 - _SMOOTHING) * own + _SMOOTHING / len(own) for own in chances]

    random = np.random.default_rng(0)
    centres = random.integers(chances[0].shape[1], size=_DRAWS)
    drawn = [(own[:-1, centres].cumsum(axis=0) < random.random(_DRAWS)).sum(axis=0) for own in chances]
    cells = np.column_stack(drawn).astype(typical.dtype)
    rates = model.design.log_rates(model.theta, cells)
    far = (rates > high) & ~model.zeros.impossible(cells)
    if not far.any():
        return 0.0
    by_centre = sum(np.log(own).astype(np.float32)[cells[far, v]] for v, own in enumerate(chances))
    weights = rates[far] - logsumexp(by_centre, axis=1) + np.log(chances[0].shape[1] / _DRAWS)
    if (
        2 * logsumexp(weights) - logsumexp(2 * weights) < np.log(_FEWEST_DRAWS)
        and far.sum() < _FEWEST_DRAWS**3
    ):
        return 0.0
    return max(0.0, float(expit(logsumexp(weights) - model.rough_distribution.log_z[0])) - _TOP)


def _centres(model: Fitted, typical: np.ndarray) -> np.ndarray:
    """From typical answers, those pushed to the ends of their scales, and one answer to everything."""
    starts, half, lines = typical.copy(), len(typical) // 2, len(typical) // 16
    for v, variable in enumerate(model.domain.variables):
        steps = np.array(
            [variable.code(x) for x in (variable.scale.levels if variable.scale else variable.shown_levels)]
        )
        end = np.arange(len(variable.levels))
        end[steps] = np.where(np.arange(len(steps)) < len(steps) / 2, steps[0], steps[-1])
        starts[:half, v] = end[starts[:half, v]]
        starts[:lines, v] = steps[np.linspace(0, len(steps) - 1, lines).round().astype(int)]
        starts[lines, v] = variable.code(variable.shown_levels[-1])
    starts = np.where(model.zeros.impossible(starts)[:, None], typical, starts)
    columns, states, visited = lookup.by_column(starts), keys.combine(np.arange(len(starts)), 0), []
    for coldness in _COLDNESS:
        gibbs = Gibbs(model.design, coldness * model.theta, model.zeros)
        for _ in range(_SWEEPS):
            gibbs.sweep(columns, states)
        visited.append(columns.T.copy())
    return np.vstack(visited[-3:])
