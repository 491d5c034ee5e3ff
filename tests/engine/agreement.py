"""One survey, and the check that any engine fits it as the in-process one does."""

import numpy as np
import pandas as pd

import loglin_spark as ll
from tests.truths import WIDE, frame_of

FRAME = frame_of(WIDE.sample(1500))
MAIN_JOB = {"select": "pseudo", "likelihood": "ncc", "ridge": 0.5}


def on_spark(spark, frame):
    """With the rows in another order."""
    return spark.createDataFrame(frame[::-1].astype(object).to_numpy().tolist(), list(frame.columns))


def assert_agrees(model, frame=FRAME, /, **options):
    local = ll.fit(frame, engine="local", **options)
    assert (model.info["engine"], local.info["engine"]) == ("spark", "local")
    assert (model.terms, model.variables, model.info["ridge"]) == (
        local.terms,
        local.variables,
        local.info["ridge"],
    )
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(
        model.coefficients()[columns], local.coefficients()[columns], atol=1e-4, rtol=0
    )
    pd.testing.assert_frame_equal(model.edges(), local.edges(), atol=0.01)
