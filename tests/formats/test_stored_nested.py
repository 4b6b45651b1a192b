"""Files with nested actions and sets, and MLflow models with their own code. Never rewrite them."""

import json
from pathlib import Path

import mlflow.pyfunc
import numpy as np
import pytest

import lit_drl
from tests.helpers import fit
from tests.nested_envs import Courier

HERE = Path(__file__).parent


def values_in(folder):
    return json.loads((HERE / folder / "values.json").read_text())


@pytest.mark.filterwarnings("error:.*cannot be restored")
def test_a_checkpoint_has_its_values_and_resumes_to_where_its_run_ended():
    path, observation = HERE / "v4-nested/PPO.ckpt", Courier().show([0.6, 1.4], [2, 1])
    resumed = fit(lit_drl.PPO("tests.nested_envs:Courier-v0", max_set_size=5), path)
    for model, stage in ((lit_drl.load(path), "saved"), (resumed, "resumed")):
        action = model.act(observation)
        found = [model.value(observation).item(), action["stall"], *action["amount"]]
        assert found == pytest.approx(values_in("v4-nested")[stage], rel=1e-4, abs=1e-4)


def test_a_dataset_has_its_sets_and_actions():
    dataset = lit_drl.OfflineDataset.from_minari(HERE / "dataset-v1-nested")
    expected = values_in("dataset-v1-nested")
    assert dataset.observation_space == Courier().observation_space
    assert dataset.fingerprint == expected["fingerprint"]
    np.testing.assert_allclose(dataset.actions_at(np.arange(4)), expected["actions"])


def test_mlflow_models_of_formats_2_and_3_are_served_in_one_process():
    older, newer = (mlflow.pyfunc.load_model(HERE / f"mlflow-model-v{n}/policy") for n in (2, 3))
    values = values_in("mlflow-model-v2")
    answer = older.predict(np.array(values["request"]))
    np.testing.assert_allclose(answer, values["answer"], atol=1e-5)
    values = values_in("mlflow-model-v3")
    answer = newer.predict(values["request"])
    assert answer.keys() == values["answer"].keys()
    for name, expected in values["answer"].items():
        np.testing.assert_allclose(answer[name], expected, rtol=1e-5)
