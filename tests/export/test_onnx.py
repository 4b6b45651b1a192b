from functools import partial, reduce
from operator import getitem
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete, Tuple
from torch import nn

from lit_drl.cli.main import main
from lit_drl.errors import ConfigError
from lit_drl.export.onnx_file import export_onnx
from lit_drl.export.pyfunc import Policy
from tests.helpers import LSTM, ROOT, fit, small
from tests.tiny_envs import AnySpaces, Masked, MaskedInObservation

NESTED = Dict(
    image=Box(0, 255, (4, 9, 9), np.uint8), rest=Tuple([Discrete(3, start=2), Box(5, 9, (2,))])
)
CASES = [
    ("Rainbow", partial(AnySpaces, Box(-9, 9, (3,)), Discrete(5, start=3)), {}),
    ("QLearning", partial(AnySpaces, Tuple([Discrete(9), Discrete(3, start=1)]), Discrete(4)), {}),
    ("DQN", Masked, {}),
    ("CQL", Masked, {}),
    ("IQL", partial(AnySpaces, Box(5, 9, (3,)), Box(10, 20, (2,))), {}),
    ("BC", partial(AnySpaces, NESTED, MultiDiscrete([3, 4])), {}),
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


@pytest.mark.parametrize(
    ("name", "env", "arguments"),
    [
        *(pytest.param(*case, id=case[0]) for case in CASES),
        pytest.param(
            "XQC", partial(AnySpaces, NESTED, Box(10, 20, (2,))), {}, marks=pytest.mark.slow
        ),
    ],
)
@pytest.mark.wide(one_in=3)
def test_onnxruntime_picks_the_same_actions_at_any_batch_size(name, env, arguments):
    model = fit(small(name, env, total_timesteps=32, **arguments))
    for weight in model.parameters():
        weight.detach().normal_(0, 0.3)
    model.trainer.save_checkpoint("model.ckpt")
    main(["export", "model.ckpt", "policy.onnx"])
    assert str(ROOT).encode() not in Path("policy.onnx").read_bytes()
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


@pytest.mark.slow
def test_keys_may_have_the_names_of_outputs_operators_and_each_other():
    box = Box(-1, 1, (2,))
    keys = ["action", "next_memory", "memory", "linear", "cat", "a.b", "x y/é", "policy_input_0"]
    space = Dict([(key, box) for key in keys])
    model = small("PPO", partial(AnySpaces, space, box), memory="gru", memory_size=4)
    assert export_onnx(model, "policy.onnx") == [*keys, "previous_memory"]
    space.seed(0)
    (player := model.player()).act(observation := space.sample())
    feed = {key: observation[key][None] for key in keys}
    feed["previous_memory"] = np.zeros((1, model.memory_width), np.float32)
    session = onnxruntime.InferenceSession("policy.onnx")
    assert [each.name for each in session.get_outputs()] == ["next_action", "next_memory_"]
    np.testing.assert_allclose(session.run(None, feed)[1], player.memory, atol=1e-5)


def opset_cases():
    for dynamo, opsets in ((True, (13, 17, 18, 21, 23)), (False, (11, 14, 17, 20))):
        for opset in opsets:
            marks = [] if (dynamo, opset) == (False, 17) else [pytest.mark.slow]
            yield pytest.param(dynamo, opset, False, marks=marks)
            yield pytest.param(dynamo, opset, True, marks=pytest.mark.slow)


@pytest.mark.parametrize(("dynamo", "opset", "is_recurrent"), list(opset_cases()))
def test_an_opset_takes_any_batch_size_or_is_refused(dynamo, opset, is_recurrent):
    model = small("PPO", "Pendulum-v1", **LSTM if is_recurrent else {})
    try:
        model.to_onnx("policy.onnx", opset_version=opset, dynamo=dynamo)
    except ConfigError:
        assert opset < (18 if dynamo else 14)
        assert not Path("policy.onnx").exists()
        return
    assert onnx.load("policy.onnx").opset_import[0].version == opset
    session = onnxruntime.InferenceSession("policy.onnx")
    for size in (1, 7):
        feed = {"observation": torch.randn(size, 3)}
        if is_recurrent:
            feed |= {"memory": torch.randn(size, model.memory_width), "reward": torch.randn(size)}
        observation, *others = feed.values()
        expected = model(observation, None, *others)
        actions = session.run(None, {name: x.numpy() for name, x in feed.items()})[0]
        expected = expected[0] if is_recurrent else expected
        np.testing.assert_allclose(actions, expected.detach(), atol=1e-5)


@pytest.mark.parametrize("dynamo", [True, False])
def test_a_sample_of_one_still_gives_any_batch_size(dynamo):
    model, batch = small("PPO", "Pendulum-v1"), torch.randn(5, 3)
    model.to_onnx("policy.onnx", batch[:1], input_names=["x"], dynamo=dynamo)
    (actions,) = onnxruntime.InferenceSession("policy.onnx").run(None, {"x": batch.numpy()})
    np.testing.assert_allclose(actions, model(batch).detach(), atol=1e-5)
    assert model.training


def test_a_graph_that_differs_from_the_module_is_not_written():
    class Branches(nn.Linear):
        def forward(self, x):
            return super().forward(x) * float(x.abs().max())  # a trace keeps the sample's value

    Path("policy.onnx").write_text("the previous export")
    with pytest.raises(ConfigError, match="'action' differs from the module's"):
        small("PPO", "Pendulum-v1", encoder=Branches(3, 8)).to_onnx("policy.onnx", dynamo=False)
    assert Path("policy.onnx").read_text() == "the previous export"
