"""Questions that nearly repeat each other, or that nearly the same people leave unanswered.

One predicts another without fail, so the pseudo-likelihood sees no need for an edge to a third.
A battery could then fall into parts that the model takes as independent of each other.
"""

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from loglin_spark.shrink.empirical_bayes import ANSWERS, NON_ANSWERS, EmpiricalBayes, Key
from loglin_spark.shrink.scores import Kind
from loglin_spark.table.keys import GAIN_DIGITS

_TIED, _FEWEST = 0.9, 10
"""The squared correlation of two questions, and how many cases of each must bear on it."""


def near_copy_parts(bayes: EmpiricalBayes, allowed: np.ndarray) -> list[Key]:
    """For answers and for non-answers, a spanning forest of such pairs, `allowed` by an upper triangle."""
    return [*_forest(bayes, allowed, ANSWERS), *_forest(bayes, allowed, NON_ANSWERS)]


def _forest(bayes: EmpiricalBayes, allowed: np.ndarray, family: int) -> list[Key]:
    data, scores, places = bayes.data, bayes.scores, {}
    for v, (kinds, counts) in enumerate(zip(scores.kinds, data.margins, strict=True)):
        own = np.flatnonzero((kinds == Kind.NON_ANSWER) == (family == NON_ANSWERS))
        answers = counts[data.domain[v].answered]
        bearing = (
            answers.sum() - answers.max(initial=0) if family == ANSWERS else counts.sum() - answers.sum()
        )
        if len(own) and v != bayes.covariate and data.cases * bearing >= _FEWEST * counts.sum():
            places[v] = scores.starts[v] + own
    if not places:
        return []
    variables, at = np.array(list(places)), np.concatenate(list(places.values()))
    lengths = np.array([len(own) for own in places.values()])
    starts, squares = np.cumsum(lengths) - lengths, bayes.correlation[np.ix_(at, at)] ** 2
    if family == ANSWERS:
        # A mean over the scores, as one rare level can find its match by chance.
        summed = np.add.reduceat(np.add.reduceat(squares, starts), starts, axis=1)
        closeness = summed / np.maximum.outer(lengths, lengths)
    else:
        closeness = np.maximum.reduceat(np.maximum.reduceat(squares, starts), starts, axis=1)
    closeness = closeness.clip(0, 1).round(GAIN_DIGITS)
    usable = (closeness > _TIED) & allowed[np.ix_(variables, variables)]
    first, second = variables[np.sort(minimum_spanning_tree((2 - closeness) * usable).nonzero(), axis=0)]
    return [Key(pair, family) for pair in zip(first.tolist(), second.tolist(), strict=True)]
