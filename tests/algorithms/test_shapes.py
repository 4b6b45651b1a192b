"""The shape of an image, and the number of envs, do not decide whether the defaults learn."""

import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import lit_drl
from lit_drl.errors import ConfigError
from tests.helpers import SaveAt, assert_same_weights, fit, small
from tests.tiny_envs import AnySpaces


def screen(shape):
    return partial(AnySpaces, gym.spaces.Box(0, 1, shape), gym.spaces.Discrete(2))


@given(st.integers(8, 130), st.integers(8, 130), st.sampled_from([None, "fast"]))
def test_every_pixel_reaches_the_network(height, width, encoder):
    encoder = encoder if min(height, width) >= 24 else None
    network = lit_drl.DQN(screen((height, width, 1)), encoder=encoder, hidden_sizes=[]).network
    for weight in network.parameters():
        weight.detach().fill_(0.01)  # so that no ReLU hides a pixel
    images = torch.full((1, height, width, 1), 2.0, requires_grad=True)
    network(images).sum().backward()
    assert images.grad.all()


@pytest.mark.parametrize(
    ("shape", "channels", "axis"),
    [
        ((10, 10, 10), None, 2),
        ((8, 8, 111), None, 2),
        ((111, 8, 8), None, 0),
        ((3, 20, 30), None, 0),
        ((20, 30, 3), None, 2),
        ((10, 10, 10), "first", 0),
        ((9, 12, 17), "last", 2),
        ((20, 30, 3), "first", 0),
    ],
)
def test_the_channels_are_found_or_named(shape, channels, axis):
    model = small("A2C", screen(shape), channels=channels, total_timesteps=16)
    images = torch.rand(2, *shape)
    assert torch.equal(model.network.inputs(images), images.movedim(axis + 1, 1))
    fit(model, callbacks=[SaveAt(16)])
    assert torch.equal(
        lit_drl.load("middle.ckpt").network.inputs(images), model.network.inputs(images)
    )


def test_channels_are_refused_without_an_image():
    with pytest.raises(ConfigError, match="channels has no effect without an image"):
        small("DQN", channels="last")


def test_small_images_get_an_mlps_defaults_and_a_small_encoder():
    board, mlp, atari = (lit_drl.DQN(screen(shape)) for shape in ((10, 10, 4), (4,), (84, 84, 4)))
    for name in ("layer_norm", "n_step", "loss", "batch_size", "rollout_length", "lr"):
        assert board.hparams[name] == mlp.hparams[name] != atari.hparams[name]
    sizes = [sum(w.numel() for w in model.network.parameters()) for model in (board, atari)]
    assert sizes[0] < sizes[1] / 10


@pytest.mark.parametrize("num_envs", [5, 16, 100, 1024])
@pytest.mark.parametrize(("name", "per_timestep"), [("SAC", 1), ("DQN", 1 / 8)])
def test_more_envs_make_as_many_updates_a_timestep(name, per_timestep, num_envs):
    model = getattr(lit_drl, name)(small(name).source.env, num_envs=num_envs)
    timesteps = num_envs * model.rollout_length
    assert model.updates_per_rollout / timesteps == pytest.approx(per_timestep, rel=0.05)
    assert timesteps < num_envs + 8 / per_timestep


def test_many_envs_get_shorter_rollouts_and_a_warning_if_there_are_still_few():
    def envs():
        return gym.make_vec("CartPole-v1", 1024)

    for module, lengths in ((lit_drl.TRPO, [8, 128]), (lit_drl.PPO, [8, 24])):
        assert [module(envs, total_timesteps=x).rollout_length for x in (1e5, 1e8)] == lengths
    with pytest.warns(UserWarning, match="1,024 envs.* 16 steps of each env.* only 2 rollouts"):
        fit(lit_drl.A2C(envs, total_timesteps=16_384, eval_episodes=0))


@pytest.mark.parametrize("arguments", [{}, {"prioritized": True}])
def test_a_replay_buffer_is_sized_for_the_budget_and_grows_with_it(arguments):
    def make(**more):
        return small("DQN", lr=0.01, epsilon=0.5, **arguments | {"buffer_size": 1e12} | more)

    arguments = arguments | ({"priority_beta": 1} if arguments else {})
    model = fit(make(total_timesteps=64), callbacks=[SaveAt(64)])
    assert model.loader.storage.max_size < 100
    model.total_timesteps = 256
    assert_same_weights(fit(model), whole := fit(make()))
    assert_same_weights(fit(make(), "middle.ckpt"), whole)
    np.testing.assert_array_equal(
        *(x.loader.storage.columns["frame"][:256] for x in (model, whole))
    )


def test_a_fit_at_the_end_of_its_schedule_says_so_but_a_resume_does_not():
    model = fit(small("PPO", total_timesteps=640), callbacks=[SaveAt(600)])
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*init_from")
        fit(small("PPO", total_timesteps=640), "middle.ckpt")
    model.total_timesteps = 700
    for again in (model, lit_drl.load("middle.ckpt", total_timesteps=700)):
        with pytest.warns(UserWarning, match="lr schedule has fallen from 0.001.*init_from"):
            fit(again)
