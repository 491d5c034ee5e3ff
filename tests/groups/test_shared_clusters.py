"""Groups that are subpopulations of one clustered sample."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as formulas
from scipy import stats
from scipy.special import expit

import loglin_spark as ll

pytestmark = pytest.mark.filterwarnings("ignore::loglin_spark.FitWarning")
OPTIONS = {"cluster": "psu", "by": "age", "model": "a*b", "groups_are": "subpopulations"}


def survey(seed, shared, own, difference=0.0):
    """The log odds ratio varies by cluster: by `shared` in both groups alike, and by `own` in each apart."""
    random, (psu, age) = np.random.default_rng(seed), np.indices((24, 2, 120)).reshape(3, -1)[:2]
    slope = (
        0.6 + random.normal(0, shared, 24)[psu] + random.normal(0, own, (24, 2))[psu, age] + difference * age
    )
    b = random.integers(2, size=len(psu))
    return pd.DataFrame(
        {"a": 1 * (random.random(len(b)) < expit(slope * (b - 0.5))), "b": b, "psu": psu, "age": age}
    )


def logistic(formula, frame):
    return formulas.logit(formula, frame).fit(disp=0, cov_type="cluster", cov_kwds={"groups": frame["psu"]})


@pytest.mark.parametrize("graphs", ["pooled", "own"])
@pytest.mark.parametrize(("shared", "own"), [(0.8, 0), (0, 0.6), (0.8, 0.4)])
def test_errors_and_tests_are_those_of_a_cluster_robust_regression(graphs, shared, own):
    frame = survey(1, shared, own, difference=0.3)
    groups = ll.fit(frame, graphs=graphs, **OPTIONS)
    test, z = (
        groups.differences().set_index("term").loc["a:b"],
        logistic("a ~ b * age", frame).tvalues["b:age"],
    )
    assert test["wald"] == pytest.approx(z**2, rel=0.15)
    assert test["p_value"] == pytest.approx(stats.f.sf(test["wald"], 1, 23), rel=0.01)
    if graphs == "pooled":
        error = groups.common.coefficients().query("order == 2")["std_error"].item()
        assert error == pytest.approx(logistic("a ~ b + age", frame).bse["b"], rel=0.05)
        assert (groups.common.info["clusters"], groups.common.info["design_df"]) == (24, 23)


def test_samples_of_their_own_have_clusters_of_their_own():
    info = ll.fit(survey(0, 0.5, 0), **OPTIONS | {"groups_are": "samples"}).common.info
    assert info["clusters"] == 48
