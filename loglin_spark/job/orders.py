"""Orders of levels that only the fit can tell."""

from dataclasses import replace

import numpy as np

from loglin_spark.errors import listing
from loglin_spark.model.association import leading_scores
from loglin_spark.model.fitted import Fitted
from loglin_spark.survey.values import natural, plain_number
from loglin_spark.table.domain import Domain, Scale, Variable

_ONE_DIMENSION = 0.6
"""The share of a variable's dependence that its leading score must hold, for that to be an order."""
_FOLLOWS_CODES = 0.7
"""The correlation with that score under which labelled codes are taken for a list, and not a scale."""


def with_estimated_orders(model: Fitted) -> Fitted:
    """Levels that have only the alphabet's order, or codes that the data contradict, follow their scores."""
    variables, changed = list(model.domain.variables), []
    for position, variable in enumerate(variables):
        answers = [level for level in variable.shown_levels if level not in variable.non_answers]
        if len(answers) < 3 or not _is_open(variable, answers):
            continue
        scores, explained = leading_scores(model, position)
        codes = [variable.code(level) for level in answers]
        moments = np.cov(scores[codes], np.arange(len(codes)), aweights=model.shares[position][codes] + 1e-9)
        agreement = moments[0, 1] / np.sqrt(moments[0, 0] * moments[1, 1] + 1e-300)
        if explained < _ONE_DIMENSION or (variable.scale and abs(agreement) >= _FOLLOWS_CODES):
            continue
        scores = scores.round(6) * (-1 if agreement < 0 else 1)
        order = tuple(sorted(answers, key=lambda level: scores[variable.code(level)]))  # noqa: B023
        variables[position] = replace(
            variable, order=order + variable.non_answers, scale=Scale(order, "estimated")
        )
        changed.append(repr(variable.name))
    note = (
        f"The order of the levels of {listing(changed)} was estimated from how they go with other answers. It "
        "serves for display, and gives their edges no sign. If they are scales, give their order in a study file."
    )
    return replace(model, domain=Domain(tuple(variables)), notes=(*model.notes, note)) if changed else model


def _is_open(variable: Variable, answers: list[str]) -> bool:
    if variable.scale:
        return variable.scale.source == "codes"
    return answers == sorted(answers, key=natural) and any(plain_number(level) is None for level in answers)
