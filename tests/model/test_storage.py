import copy
import json
import pickle
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import loglin_spark as ll
from loglin_spark.model import storage
from tests.truths import MIXED, frame_of

pytestmark = pytest.mark.filterwarnings("ignore::loglin_spark.FitWarning")
RELEASED = Path(__file__).parent / "format1"


def rich_model():
    frame = frame_of(MIXED.sample(500)).query("v0 != '0' or v1 != '2'").astype(object)
    frame.iloc[::7, 3] = None
    options = {"missing": "impute", "imputations": 3, "select": "birthdeath", "jumps": 50, "bootstrap": 3}
    return ll.fit(frame, zeros="v0=0 & v1=2", require="v2:v3", topics={"first": ["v0"]}, **options), frame


def test_a_saved_model_opens_whole(tmp_path):
    model, frame = rich_model()
    model.save(tmp_path / "one")
    for loaded in (
        ll.load(tmp_path / "one"),
        ll.load(tmp_path / "one/model.json"),
        pickle.loads(pickle.dumps(model)),
    ):
        for table in ll.Model.coefficients, ll.Model.tests, ll.Model.edges, lambda m: m.coefficients("sum"):
            pd.testing.assert_frame_equal(table(loaded), table(model))
        assert (loaded.summary(), loaded.score(frame), loaded.info) == (
            model.summary(),
            model.score(frame),
            model.info,
        )
    ll.load(tmp_path / "one").save(tmp_path / "two")
    for name in "coefficients.csv", "edges.csv", "graph.graphml", "report.html":
        assert (tmp_path / "one" / name).read_bytes() == (tmp_path / "two" / name).read_bytes()
    assert json.loads((tmp_path / "one/model.json").read_text()) == json.loads(
        (tmp_path / "two/model.json").read_text()
    )


def test_format_1_still_opens():
    """The folder was written by the first release, and must never be regenerated."""
    model = ll.load(RELEASED)
    saved = pd.read_csv(
        RELEASED / "coefficients.csv",
        dtype={"levels": str},
        keep_default_na=False,
        na_values={"std_error": ""},
    )
    columns = ["term", "levels", "estimate", "std_error"]
    pd.testing.assert_frame_equal(model.coefficients()[columns], saved[columns])
    assert storage.to_json(model._fitted).keys() >= json.loads((RELEASED / "model.json").read_text()).keys()


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    (tmp_path / "model.json").write_text('{"format": 2}')
    with pytest.raises(ll.InputError, match="format 2.*Upgrade"):
        ll.load(tmp_path)


JSON = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-3, 10**30)
    | st.floats()
    | st.sampled_from(["", "v0", "0", "AAAA"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["name", "read", "v0"]), inner, max_size=2)
    ),
    max_leaves=5,
)


@settings(deadline=None, derandomize=True, max_examples=600)
@given(st.data())
def test_any_damage_gives_a_model_or_a_clear_error(data):
    document = holder = copy.deepcopy(json.loads((RELEASED / "model.json").read_text()))
    while True:
        key = data.draw(st.sampled_from(list(holder) if isinstance(holder, dict) else range(len(holder))))
        if not (isinstance(holder[key], dict | list) and holder[key] and data.draw(st.integers(0, 3))):
            break
        holder = holder[key]
    if data.draw(st.booleans()):
        holder[key] = data.draw(JSON)
    else:
        del holder[key]
    try:
        model = ll.Model(storage.from_json(storage.parse(json.dumps(document).encode(), "m.json"), "m.json"))
    except ll.InputError as error:
        assert "m.json" in str(error)
    else:
        assert "Status" in model.summary() and len(model.coefficients("sum")) and len(model.sample(2)) == 2


def test_a_model_that_records_no_fit_is_not_called_converged():
    document = json.loads((RELEASED / "model.json").read_text())
    assert "converged" in ll.Model(storage.from_json(document, "m.json")).summary()
    model = ll.Model(storage.from_json(document | {"fit": {}}, "m.json"))
    assert "converged" not in model.summary() + repr(model)
