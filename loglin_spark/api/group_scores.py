"""The log-likelihood of new respondents, each under the model of their own group."""

import numpy as np

from loglin_spark.api.group_models import Models
from loglin_spark.api.reading import Input
from loglin_spark.engine.local import LocalEngine
from loglin_spark.errors import InputError
from loglin_spark.model import queries
from loglin_spark.model.comparison import Comparison
from loglin_spark.table.cases import Cases


def score_groups(comparison: Comparison, source: Input) -> queries.Score:
    """Answers to a question that a group's model lacks are left out of that group's rows."""
    groups = Models(comparison)
    survey, models = groups.read(source)
    distributions = LocalEngine().tasks(lambda model: model.distribution.one_of(len(models)), models)
    parts = groups.parts(models)

    def sums(cases: Cases) -> dict[int, np.ndarray]:
        return {number: queries.score_sums(distributions[number], own) for number, own in parts(cases)}

    found = sorted((survey.rows.sum(sums) or {}).items())
    scores = [queries.score_from(distributions[number], totals) for number, totals in found if totals[1]]
    if not scores:
        raise InputError("There are no rows to score. Check the data against the model's filters.")
    shares = np.array([score.mass for score in scores]) / sum(score.mass for score in scores)
    whole = queries.Score(
        shares @ scores, float(np.linalg.norm(shares * [score.std_error for score in scores]))
    )
    whole.rows, whole.mass = sum(score.rows for score in scores), sum(score.mass for score in scores)
    return whole
