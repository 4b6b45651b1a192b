"""A checkpoint of IQL, in the middle of its run on the stored dataset. Never write it again."""

import json
from pathlib import Path

import pytest

import lit_drl
from tests.helpers import fit

HERE = Path(__file__).parent
VALUES = json.loads((HERE / "v4-offline/values.json").read_text())


def test_it_has_its_values_and_resumes_to_where_its_run_ended():
    path = HERE / "v4-offline/IQL.ckpt"
    resumed = fit(lit_drl.IQL(HERE / "dataset-v1"), path)
    for model, stage in ((lit_drl.load(path), "saved"), (resumed, "resumed")):
        state = {"x": [1.0], "gear": 0}, [1, 1, 0]
        found = [model.value(*state).item(), *model.action_probabilities(*state).tolist()]
        assert found == pytest.approx(VALUES[stage], abs=1e-4)
