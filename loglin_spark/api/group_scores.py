"""The log-likelihood of new respondents, each under the model of their own group."""

from typing import Any

import numpy as np

from loglin_spark.compare.comparison import Comparison
from loglin_spark.engine.base import Engine
from loglin_spark.engine.local import LocalEngine
from loglin_spark.errors import InputError, listing, suggestion
from loglin_spark.job.group_work import columns
from loglin_spark.model import queries
from loglin_spark.progress import log
from loglin_spark.sources.values import key
from loglin_spark.survey.read import read_answers
from loglin_spark.table.domain import Domain


def score_groups(comparison: Comparison, data: Any, engine: Engine, reading: dict[str, Any]) -> queries.Score:
    """Answers to a question that a group's model lacks are left out of that group's rows."""
    models = {key(name): model for name, model in comparison.models.items()}
    domain = Domain(tuple({v.name: v for model in models.values() for v in model.domain.variables}.values()))
    survey = read_answers(
        data, domain, next(iter(models.values())).codebook, engine, reading | {"by": comparison.by}
    )
    log.info("%s", " ".join([f"{survey.counts}.".replace("imputed", "summed-out"), *survey.notes]))
    if unknown := [group.name for group in survey.groups if key(group.name) not in models]:
        reason = comparison.failures.get(unknown[0]) or suggestion(unknown[0], comparison.models)
        raise InputError(
            f"There is no model for {listing([repr(name) for name in unknown])}. {reason} Remove those rows."
        )
    needed = [models[key(group.name)] for group in survey.groups]
    distributions = LocalEngine().tasks(lambda model: model.distribution.one_of(len(needed)), needed)
    scores = []
    with survey.rows.keep() as rows:
        for number, model in enumerate(needed):
            own = rows.map(lambda cases, number=number: [cases[cases.group == number]])  # type: ignore[misc]
            if own.sum(lambda cases: cases.mass.sum()):
                scores.append(
                    queries.score(
                        distributions[number],
                        columns(own, list(map(domain.position, model.domain.names)), model.domain),
                    )
                )
    if not scores:
        raise InputError("There are no rows to score. Check the data against the model's filters.")
    shares = np.array([score.mass for score in scores]) / sum(score.mass for score in scores)
    whole = queries.Score(
        shares @ scores, float(np.linalg.norm(shares * [score.std_error for score in scores]))
    )
    whole.rows, whole.mass = sum(score.rows for score in scores), sum(score.mass for score in scores)
    return whole
