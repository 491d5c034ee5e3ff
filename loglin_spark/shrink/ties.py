"""Questions that nearly the same people leave unanswered.

One predicts another's blanks without fail, so the pseudo-likelihood sees no need for an edge to a third.
A battery could then fall into parts that the model leaves blank independently of each other.
"""

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from loglin_spark.shrink.learner import Learner
from loglin_spark.shrink.scores import Kind
from loglin_spark.table.keys import GAIN_DIGITS
from loglin_spark.table.terms import Edge

_TIED, _FEWEST = 0.95, 10
"""The correlation of two questions' non-answers, and how many each must have."""


def tied_blanks(learner: Learner, allowed: np.ndarray) -> list[Edge]:
    """A spanning forest of such pairs, among those `allowed` by an upper triangle."""
    data, scores = learner.data, learner.scores
    places = {
        v: scores.starts[v] + np.flatnonzero(kinds == Kind.NON_ANSWER)
        for v, kinds in enumerate(scores.kinds)
        if Kind.NON_ANSWER in kinds
        and v != learner.covariate
        and data.cases * data.margins[v][~data.domain[v].answered].sum() >= _FEWEST * data.margins[v].sum()
    }
    if not places:
        return []
    variables, at = np.array(list(places)), np.concatenate(list(places.values()))
    starts = np.cumsum([0, *map(len, places.values())])[:-1]
    closest = np.abs(learner.correlation[np.ix_(at, at)]).round(GAIN_DIGITS)
    closest = np.maximum.reduceat(np.maximum.reduceat(closest, starts), starts, axis=1)
    usable = (closest > _TIED) & allowed[np.ix_(variables, variables)]
    first, second = variables[np.sort(minimum_spanning_tree((2 - closest) * usable).nonzero(), axis=0)]
    return list(zip(first.tolist(), second.tolist(), strict=True))
