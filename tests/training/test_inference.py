"""`forward`, `trainer.predict`, `to_onnx` and `act` on a batch all give what `act` gives."""

from functools import partial, reduce
from operator import getitem

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete, Tuple
from gymnasium.vector.utils import batch_space, iterate
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, default_collate

from benchmarks.learning import quiet_trainer
from lit_drl.errors import ConfigError
from tests.helpers import small
from tests.tiny_envs import AnySpaces, Masked

NESTED = Dict(
    image=Box(0, 255, (4, 9, 9), np.uint8), rest=Tuple([Discrete(3, start=2), Box(5, 9, (2,))])
)
CASES = [
    ("Rainbow", Box(-9, 9, (3,), np.float64), Discrete(5, start=3)),
    ("QLearning", Tuple([Discrete(9), Discrete(3, start=1)]), Discrete(4)),
    ("PPO", NESTED, Box(10, 20, (2,))),
    ("SAC", NESTED, Box(10, 20, (2,))),
    ("A2C", Discrete(7, start=-1), MultiDiscrete([3, 4], start=[1, 5])),
]


def scrambled(name, env, **arguments):
    model = small(name, env, **arguments)
    for weight in model.parameters():
        weight.detach().normal_(0, 0.5)
    return model


@pytest.mark.parametrize(("name", "observations", "actions"), CASES, ids=[c[0] for c in CASES])
@pytest.mark.wide(one_in=3)
def test_every_way_to_act_on_a_batch(name, observations, actions):
    model = scrambled(name, partial(AnySpaces, observations, actions))
    space = batch_space(observations, 12)
    space.seed(0)
    batch = space.sample()
    singles = list(iterate(space, batch))
    expected = np.array([model.act(single) for single in singles])
    assert len(np.unique(expected, axis=0)) > 1

    predicted = quiet_trainer().predict(model, DataLoader(singles, batch_size=5))
    model.to_onnx("policy.onnx")
    feed = {
        part.name or "observation": reduce(getitem, part.path, batch).astype(part.dtype)
        for part in model.spaces.observation.parts
    }
    exported = onnxruntime.InferenceSession("policy.onnx").run(["action"], feed)[0]
    for chosen in (
        model.act(batch),
        model(default_collate(singles)),
        torch.cat(predicted),
        exported,
    ):
        np.testing.assert_allclose(np.array(chosen.tolist()), expected, atol=1e-4)
    assert batch_space(actions, 12).contains(model.act(batch, deterministic=False))


@pytest.mark.parametrize("name", ["DQN", "PPO"])
def test_masks_hold_for_a_batch(name):
    model, observations, masks = small(name, Masked), torch.zeros(4, 1), torch.eye(4).long()
    rows = [{"observation": x, "action_mask": m} for x, m in zip(observations, masks, strict=True)]
    trainer = quiet_trainer()
    for chosen in (
        model.act(observations.numpy(), action_mask=masks.numpy()),
        model(observations, masks),
        trainer.predict(model, DataLoader(TensorDataset(observations, masks), batch_size=4))[0],
        trainer.predict(model, DataLoader(rows, batch_size=4))[0],
    ):
        assert chosen.tolist() == [5, 6, 7, 8]
    with pytest.raises(ConfigError, match="4 observations, but 3 action masks"):
        model.act(observations.numpy(), action_mask=masks[:3].numpy())


def test_a_loop_over_a_vector_env():
    model, envs = small("PPO", "Pendulum-v1"), gym.make_vec("Pendulum-v1", 3)
    assert envs.action_space.contains(model.act(envs.reset(seed=0)[0]))


def test_forward_is_greedy_under_dropout_and_names_a_wrong_shape():
    model = scrambled("PPO", "Pendulum-v1", encoder=nn.Sequential(nn.Linear(3, 8), nn.Dropout()))
    observations = torch.randn(9, 3)
    assert torch.equal(model(observations), model(observations))
    assert model.training
    with pytest.raises(ConfigError, match=r"shape \[3\], but a batch has shape \[batch, 3\]"):
        model(observations[0])


def test_to_onnx_takes_a_sample_as_lightnings_does():
    model, observations = scrambled("DQN", None), torch.randn(6, 4)
    model.to_onnx("policy.onnx", observations, input_names=["x"])
    (chosen,) = onnxruntime.InferenceSession("policy.onnx").run(None, {"x": observations.numpy()})
    assert chosen.tolist() == model(observations).tolist()
