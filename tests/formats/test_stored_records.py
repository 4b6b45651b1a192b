"""MLflow models, an outbox and replay files that an earlier release wrote. Never rewrite them."""

import json
import shutil
from pathlib import Path

import mlflow.pyfunc
import numpy as np
import pytest

import lit_drl
from lit_drl.cli.main import main
from tests.helpers import fit

HERE = Path(__file__).parent
MODELS = HERE / "mlflow-model-v1"
VALUES = json.loads((MODELS / "values.json").read_text())


def test_a_version_1_model_gives_the_actions_that_it_gave_when_logged():
    policy, expected = mlflow.pyfunc.load_model(MODELS / "plain"), VALUES["plain"]
    observations = np.array(expected["observation"])
    np.testing.assert_allclose(policy.predict(observations), expected["action"], atol=1e-6)
    np.testing.assert_allclose(policy.predict(observations[1]), expected["action"][1], atol=1e-6)


def test_a_version_1_model_carries_its_memory():
    policy, expected = mlflow.pyfunc.load_model(MODELS / "memory"), VALUES["memory"]
    request = {"observation": np.array(expected["observation"]), "memory": None}
    first = policy.predict(request)
    second = policy.predict(request | {"memory": first["memory"], "reward": expected["reward"]})
    np.testing.assert_allclose(first["action"], expected["action"], atol=1e-6)
    np.testing.assert_allclose(second["action"], expected["next_action"], atol=1e-6)


def test_the_version_1_outbox_of_a_killed_logger_is_sent(mlflow_client):
    shutil.copytree(HERE / "unsent-v1-killed", "mlflow-unsent/1")
    main(["sync"])
    experiment = mlflow_client.get_experiment_by_name("lit_drl").experiment_id
    (run,) = mlflow_client.search_runs([experiment])
    assert (run.data.params, run.data.tags["mine"]) == ({"lr.start": "0.1"}, "yes")
    assert run.data.metrics["train/return"] == 4.5
    assert np.isnan(run.data.metrics["loss/total"])
    (file,) = mlflow_client.list_artifacts(run.info.run_id, "notes/inner")
    assert file.path == "notes/inner/a.txt"
    assert not Path("mlflow-unsent").exists()


@pytest.mark.filterwarnings("error:.*cannot be restored")
def test_a_version_2_checkpoint_resumes_from_its_replay_files():
    path = HERE / "v2-replay" / "DQN.ckpt"
    model = fit(lit_drl.DQN("CartPole-v1", total_timesteps=72), path)
    # One more iteration. It would not update at all if the replay buffer had started empty.
    assert model.timesteps == 72
    assert model.updates > lit_drl.load(path).updates
