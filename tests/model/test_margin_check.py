from dataclasses import replace
from itertools import combinations

import numpy as np

from loglin_spark.distribution.distribution import Precision
from loglin_spark.model import diagnostics, fitted
from loglin_spark.model.storage import from_json
from loglin_spark.table.pairs import pair_counts, pair_sums


def test_the_noise_of_brief_annealing_is_no_misfit_but_a_wrong_effect_is(monkeypatch):
    random, names = np.random.default_rng(0), [f"v{v}" for v in range(18)]
    terms = [
        {"variables": pair, "estimate": random.normal(0, 0.2, (2, 2)).tolist()}
        for pair in map(list, combinations(names, 2))
    ]
    variables = [{"name": name, "levels": list("abc")} for name in names]
    truth = from_json({"format": 1, "variables": variables, "terms": terms, "fit": {"cases": 4000}}, "a test")
    sums = pair_sums(truth.domain.sizes, truth.distribution.sample(0, 4000, 1), np.ones(4000))
    monkeypatch.setattr(fitted, "ROUGH", Precision(4, (2, 2), 9))
    monkeypatch.setattr("loglin_spark.distribution.distribution._SWEEPS", 0)
    right = replace(truth, pair_counts=pair_counts(truth.domain.sizes, sums))
    assert diagnostics._margin_fit(right, False).worst_error > 0.2
    assert diagnostics.margin_fit(right).worst_error < diagnostics.tolerance(right)
    wrong = replace(right, theta=right.theta + 1.5 * (np.arange(len(right.theta)) == 0))
    assert diagnostics.margin_fit(wrong).worst_error > diagnostics.tolerance(wrong)
