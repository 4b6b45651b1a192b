"""Nested actions and sets in ONNX, TorchScript, the MLflow model and the command line."""

from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, Sequence
from mlflow.exceptions import MlflowException

from lit_drl.cli.main import main
from lit_drl.playback.episode import RenderedEnv
from lit_drl.playback.play import play
from lit_drl.playback.thoughts import PolicyPanel
from lit_drl.spaces.nesting import leaves
from tests.export.test_mlflow_model import exported, post, scrambled
from tests.helpers import GRU, small
from tests.nested_envs import DEEP_ACTIONS, Market, Parcels, Sampled, Valves

JOBS = Dict(jobs=Sequence(Dict(kind=Discrete(2, start=1), size=Box(0, 9, (1,)))))
SETS = ((), ({"kind": 2, "size": [3]}, {"kind": 1, "size": [7]}))
PADDED = {
    "jobs.items.kind": np.array([[0, 0, 0], [1, 2, 99]]),
    "jobs.items.size": np.float32([[[5], [5], [5]], [[7], [3], [np.nan]]]),
    "jobs.count": np.array([0, 2]),
}
MASKS = np.array([[1, 0, 0], [0, 0, 1]], bool)


class Scheduler(Sampled):
    def __init__(self):
        super().__init__(JOBS, Market().action_space)

    def action_masks(self):
        return np.ones(3)

    def _draw(self):
        return {"jobs": SETS[1]}


def assert_same_actions(found, expected):
    for own, wanted in zip(found, leaves(expected).values(), strict=True):
        np.testing.assert_allclose(np.asarray(own), wanted, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_the_graph_and_the_mlflow_model_take_padded_sets_and_give_each_part():
    model = scrambled("PPO", Scheduler, max_set_size=3)
    expected, policy = model.act({"jobs": SETS}, action_mask=MASKS), exported(model)
    assert expected["stall"].tolist() == [5, 7]
    assert 100 < expected["amount"][0] != expected["amount"][1] < 500

    session = onnxruntime.InferenceSession("policy/data/policy/policy.onnx")
    assert [each.name for each in session.get_outputs()] == ["action.amount", "action.stall"]
    feed = PADDED | {"action_mask": MASKS}
    assert_same_actions(session.run(None, feed), expected)
    too_many = feed | {"jobs.count": np.array([0, 4])}
    with pytest.raises(Exception, match="out of data bounds"):
        session.run(None, too_many)

    for masks in (MASKS, {"stall": MASKS, "amount": None}, [{"stall": row} for row in MASKS]):
        request = PADDED | {"action_mask": masks}
        for answer in (policy.predict(request), post(policy, {"inputs": request})):
            assert list(answer) == ["action.amount", "action.stall"]
            assert_same_actions(answer.values(), expected)
    for request, message in (
        (too_many, "'jobs.count' lies outside"),
        (feed | {"jobs.count": np.array([1, 2])}, "'jobs.items.kind' lies outside"),
        (feed | {"action_mask": {"stal": MASKS}}, "has 'stal', which is not discrete"),
        (feed | {"action_mask": {"stall": MASKS & False}}, "allows no action"),
    ):
        with pytest.raises(MlflowException, match=message):
            policy.predict(request)


def test_torchscript_gives_a_tensor_for_each_part():
    model = scrambled("A2C", Scheduler, max_set_size=3)
    model.to_torchscript("policy.pt", method="trace")
    inputs = map(torch.tensor, (*PADDED.values(), MASKS))
    with torch.no_grad():
        found = torch.jit.load("policy.pt")(*inputs)
    assert_same_actions(found, model.act({"jobs": SETS}, action_mask=MASKS))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "env", "arguments"),
    [
        ("PPO", partial(Market, "observation"), {}),
        (
            "PPO",
            partial(Sampled, Box(0, 1, (2,)), DEEP_ACTIONS),
            GRU | {"memory_inputs": ["action"]},
        ),
        ("SAC", Valves, {}),
    ],
)
def test_the_mlflow_model_takes_a_vector_envs_batch(name, env, arguments):
    model, (batch, _) = (
        scrambled(name, env, **arguments),
        gym.vector.SyncVectorEnv([env] * 3).reset(),
    )
    request = {"observation": batch, "memory": None} if arguments else batch
    answer = dict(exported(model).predict(request))
    assert (answer.pop("memory", None) is not None) == bool(arguments)
    assert_same_actions(answer.values(), model.player().act(batch))


@pytest.mark.slow
@pytest.mark.parametrize("dynamo", [True, False])
@pytest.mark.parametrize("name", ["Rainbow", "TQC"])
def test_a_bare_sequence_is_exported(name, dynamo):
    class Bare(Sampled):
        def _draw(self):
            return (1, 0)

    actions = Discrete(3) if name == "Rainbow" else Box(0, 1, (1,))
    model = scrambled(name, partial(Bare, Sequence(Discrete(2)), actions), max_set_size=3)
    model.to_onnx("policy.onnx", dynamo=dynamo)
    feed = {"items": np.array([[1, 1, 0]]), "count": np.array([2])}
    found = onnxruntime.InferenceSession("policy.onnx").run(None, feed)
    assert_same_actions(found, model.act([(1, 1)]))


def test_play_draws_each_choice_and_each_amount():
    model = small("PPO", partial(Market, "info"))
    assert play(model, video=Path("out.gif"), thoughts=True)[1] == 3
    step = next(RenderedEnv(model).steps(0, 1))
    labels, chosen, values = zip(*PolicyPanel(model, None)._contents(step)[1], strict=True)
    assert labels == ("amount", "stall: 0", "stall: 1", "stall: 2")
    assert chosen[1:].index(True) == step.action["stall"] - 5
    assert sorted(values[1:]) == pytest.approx([0, 0.5, 0.5], abs=0.01)
    assert play(small("DQN", Parcels, max_set_size=5), video=Path("out.gif"), thoughts=True)[1] == 1


@pytest.mark.parametrize(
    ("flags", "phrases"),
    [
        (
            ["tests.nested_envs:Market-v0", "--env_kwargs", "{masks: method}"],
            [
                "(amount: continuous [1], stall: discrete [3]), masked by",
                "episode in progress exactly",
            ],
        ),
        (
            ["tests.nested_envs:Parcels-v0"],
            ["parcels.items.due: for each item, categorical", "gave 0 to 5 items", "DQN"],
        ),
    ],
)
def test_check_describes_them(flags, phrases, capsys):
    main(["check", *flags, "--steps", "60"])
    said = " ".join(capsys.readouterr().out.split())
    assert [phrase for phrase in phrases if phrase not in said] == []
