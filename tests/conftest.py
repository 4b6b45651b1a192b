import os
import shutil
from collections import Counter

import pytest
import torch
from hypothesis import settings

from lit_drl.tracking import store

settings.register_profile("quick", max_examples=40, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")
os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    seen = Counter()
    for item in items:
        if wide := item.get_closest_marker("wide"):
            if seen[item.function] % wide.kwargs["one_in"]:
                item.add_marker(pytest.mark.slow)
            seen[item.function] += 1


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    torch.set_num_threads(1)
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def _empty_database(tmp_path_factory):
    path = tmp_path_factory.mktemp("mlflow") / "mlflow.db"
    store.open_store(f"sqlite:///{path}")
    return path


@pytest.fixture
def mlflow_client(_empty_database, tmp_path):
    """For the default store here, whose tables would otherwise take seconds to create."""
    shutil.copy(_empty_database, tmp_path / "mlflow.db")
    return store.open_store(store.resolve_uri())
