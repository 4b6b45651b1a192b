from functools import partial, reduce
from operator import getitem

import mlflow.pyfunc
import numpy as np
import onnxruntime
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete, Tuple

import lit_drl
from lit_drl.cli.main import main
from lit_drl.export.onnx_file import export_onnx
from lit_drl.export.pyfunc import Policy
from tests.helpers import fit, small
from tests.tiny_envs import AnySpaces, Masked, MaskedInObservation

NESTED = Dict(
    image=Box(0, 255, (4, 9, 9), np.uint8), rest=Tuple([Discrete(3, start=2), Box(5, 9, (2,))])
)
CASES = [
    ("Rainbow", partial(AnySpaces, Box(-9, 9, (3,)), Discrete(5, start=3)), {}),
    ("QLearning", partial(AnySpaces, Tuple([Discrete(9), Discrete(3, start=1)]), Discrete(4)), {}),
    ("DQN", Masked, {}),
    (
        "TD3",
        partial(AnySpaces, Box(5, 9, (3,)), Box(-3, 1, (2,))),
        {"normalize_observations": True},
    ),
    ("TQC", partial(AnySpaces, Discrete(9), Box(10, 20, (2,))), {}),
    ("PPO", partial(AnySpaces, NESTED, Box(10, 20, (2,))), {"normalize_observations": True}),
    (
        "A2C",
        partial(AnySpaces, Box(5, 9, (3,)), MultiDiscrete([3, 4])),
        {"normalize_observations": True},
    ),
]


@pytest.mark.parametrize(("name", "env", "arguments"), CASES, ids=[case[0] for case in CASES])
def test_onnxruntime_picks_the_same_actions_at_any_batch_size(name, env, arguments):
    model = fit(small(name, env, total_timesteps=32, **arguments))
    for weight in model.parameters():
        weight.detach().normal_(0, 0.3)
    model.trainer.save_checkpoint("model.ckpt")
    main(["export", "model.ckpt", "policy.onnx"])
    session, game = onnxruntime.InferenceSession("policy.onnx"), env()
    game.observation_space.seed(0)
    for size in (1, 40):
        observations, infos = zip(*(game.reset(seed=seed) for seed in range(size)), strict=True)
        feed = {
            part.name or "observation": np.array(
                [reduce(getitem, part.path, o) for o in observations], part.dtype
            )
            for part in model.spaces.observation.parts
        }
        if infos[0]:
            feed["action_mask"] = np.array([info["action_mask"] for info in infos], bool)
        expected = [model.act(o, **info) for o, info in zip(observations, infos, strict=True)]
        np.testing.assert_allclose(session.run(None, feed)[0], expected, atol=1e-4)
    assert len(np.unique(expected)) > 1


@pytest.mark.filterwarnings("error:.*without an action_mask")
def test_a_mask_in_the_observation_holds_in_every_export():
    model = small("PPO", MaskedInObservation)
    batch = {"observation": np.zeros((4, 1), np.float32), "action_mask": np.eye(4, dtype=np.uint8)}
    assert export_onnx(model, "policy.onnx") == ["observation", "action_mask"]
    model.to_onnx("own.onnx", verbose=False)
    for path in ("policy.onnx", "own.onnx"):
        assert onnxruntime.InferenceSession(path).run(None, batch)[0].tolist() == [5, 6, 7, 8]
    assert Policy(model).predict(batch).tolist() == [5, 6, 7, 8]
    assert Policy(small("PPO", Masked)).predict(batch).tolist() == [5, 6, 7, 8]


@pytest.mark.parametrize("recipe", ["pendulum/ppo", "pendulum/sac"])
def test_a_logged_policy_is_served_by_pyfunc(recipe, mlflow_client, monkeypatch):
    main(
        [
            "fit",
            "-c",
            recipe,
            "--model.total_timesteps",
            "1",
            "--model.eval_episodes",
            "0",
            "--run.log_model",
            "true",
            "--run.folder",
            "run",
        ]
    )
    model = lit_drl.load("run/last.ckpt")
    (run,) = mlflow_client.search_runs(
        [mlflow_client.get_experiment_by_name("lit_drl").experiment_id]
    )
    monkeypatch.setenv("MLFLOW_TRACKING_URI", mlflow_client.tracking_uri)
    observations = np.random.default_rng(0).normal(size=(5, 3))
    served = mlflow.pyfunc.load_model(f"runs:/{run.info.run_id}/policy").predict(observations)
    np.testing.assert_allclose(served, list(map(model.act, observations)), atol=1e-6)
