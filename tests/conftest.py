import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def surveys():
    """The folder of real surveys."""
    folder = os.environ.get("LOGLIN_SURVEYS")
    if not folder or not Path(folder, "gss_train.csv.gz").exists():
        pytest.skip("LOGLIN_SURVEYS does not name a folder with the real surveys")
    return Path(folder)


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    from loglin_spark.engine import session

    warehouse = tmp_path_factory.mktemp("warehouse")
    started = session.start("local[2]", settings={"spark.sql.warehouse.dir": str(warehouse)})
    yield started
    started.stop()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "browser" in item.fixturenames:
            item.add_marker(pytest.mark.browser)
        if "surveys" in item.fixturenames:
            item.add_marker(pytest.mark.slow)
        if "spark" in item.fixturenames:
            item.add_marker(pytest.mark.spark)
            # One worker takes them all, so that one JVM serves.
            item.add_marker(pytest.mark.xdist_group("session"))
