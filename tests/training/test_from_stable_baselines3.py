"""`init_from` with a zip, against the installed Stable-Baselines3."""

import json
import re
import zipfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import sb3_contrib
import stable_baselines3 as sb3
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import VecNormalize
from torch import nn

import lit_drl
from lit_drl.errors import CheckpointError, ConfigError
from tests.helpers import ROOT, fit

VECTOR, CHOICE = Box(-3, 3, (5,)), Discrete(4)
BOUNDS = Box(np.float32([-2, 1]), np.float32([6, 1.5]))
SMALL_CNN = {"features_extractor_kwargs": {"features_dim": 12}}


def pixels(*shape):
    return Box(0, 255, shape, np.uint8)


class Noise(gym.Env):
    def __init__(self, observations=VECTOR, actions=CHOICE):
        self.observation_space, self.action_space = observations, actions

    def reset(self, *, seed=None, options=None):
        self.observation_space.seed(seed)
        return self.observation_space.sample(), {}

    def step(self, action):
        return self.observation_space.sample(), 1.0, False, True, {}


def saved(name, env, policy="MlpPolicy", options=None, **arguments):
    """With weights so large that the action depends on the observation."""
    cls = getattr(sb3, name, None) or getattr(sb3_contrib, name)
    if name in ("DQN", "QRDQN", "SAC", "TD3", "TQC"):
        arguments["buffer_size"] = 4
    agent = cls(policy, env, policy_kwargs=options, seed=0, device="cpu", **arguments)
    for weight in agent.policy.parameters():
        weight.data.normal_(0, 1.3 * weight[0].numel() ** -0.5 if weight.ndim > 1 else 0.1)
    agent.save("agent")
    return agent


def assert_acts_alike(model, agent, space):
    space.seed(0)
    observations = np.array([space.sample() for _ in range(24)])
    actions = agent.predict(observations, deterministic=True)[0]
    np.testing.assert_allclose(model.act(observations), actions, atol=1e-4)
    batch, policy = agent.policy.obs_to_tensor(observations)[0], agent.policy
    with torch.no_grad():
        if hasattr(model, "q_values"):
            ours = map(model.q_values, observations)
            theirs = policy.q_net(batch) if hasattr(policy, "q_net") else None
            theirs = policy.quantile_net(batch).mean(1) if theirs is None else theirs
        elif hasattr(model, "q_value"):
            ours = map(model.q_value, observations, actions)
            theirs = policy.critic(batch, torch.tensor(policy.scale_action(actions)))
            theirs = torch.stack(theirs, 1) if isinstance(theirs, tuple) else theirs
            theirs = theirs.mean((1, 2))
        else:
            ours, theirs = map(model.value, observations), policy.predict_values(batch)[:, 0]
    assert theirs.std(0).min() > 1e-3
    torch.testing.assert_close(torch.stack(list(ours)), theirs, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "observations", "actions", "options"),
    [
        ("PPO", VECTOR, BOUNDS, {}),
        ("PPO", pixels(6), MultiBinary(3), {"activation_fn": nn.ReLU, "net_arch": [7]}),
        ("A2C", MultiDiscrete([3, 4]), MultiDiscrete([2, 3]), {}),
        ("TRPO", Discrete(9), CHOICE, {}),
        ("DQN", VECTOR, CHOICE, {"activation_fn": nn.Tanh}),
        ("DQN", pixels(5, 7, 3), CHOICE, {}),
        ("QRDQN", VECTOR, CHOICE, {"n_quantiles": 5}),
        ("SAC", VECTOR, BOUNDS, {"net_arch": [9, 8], "n_critics": 3}),
        ("TD3", VECTOR, BOUNDS, {"net_arch": [9, 8]}),
        ("TQC", VECTOR, BOUNDS, {"net_arch": [9], "n_quantiles": 6}),
        ("PPO", pixels(47, 55, 3), BOUNDS, SMALL_CNN),
        ("A2C", pixels(4, 44, 44), CHOICE, SMALL_CNN | {"net_arch": [6]}),
        ("TRPO", pixels(44, 44, 1), CHOICE, SMALL_CNN),
        ("DQN", pixels(170, 170, 1), CHOICE, SMALL_CNN),
        ("QRDQN", Box(0, 1, (2, 44, 44)), CHOICE, SMALL_CNN | {"normalize_images": False}),
        ("SAC", pixels(47, 47, 3), BOUNDS, SMALL_CNN | {"net_arch": [8]}),
        ("TD3", pixels(47, 47, 1), BOUNDS, SMALL_CNN | {"net_arch": [8]}),
    ],
)
def test_it_acts_as_their_agent_does_and_has_its_values(name, observations, actions, options):
    env, is_cnn = Noise(observations, actions), "features_extractor_kwargs" in options
    if is_cnn:
        extractor = {"features_dim": 12, "normalized_image": "normalize_images" in options}
        options = options | {"features_extractor_kwargs": extractor}
    agent = saved(name, env, "CnnPolicy" if is_cnn else "MlpPolicy", dict(options))
    assert_acts_alike(getattr(lit_drl, name)(env, init_from="agent.zip"), agent, observations)


def test_it_explores_as_their_agent_does():
    env, observations = Noise(actions=BOUNDS), torch.randn(3, 5)
    theirs = saved("PPO", env).policy.get_distribution(observations).distribution.stddev
    ours = lit_drl.PPO(env, init_from="agent").network.policy(observations).log_std.exp()
    torch.testing.assert_close(ours * torch.tensor([4, 0.25]), theirs)
    agent = saved("SAC", env, options={"net_arch": [8]}, ent_coef="auto_0.3")
    model = lit_drl.SAC(env, init_from="agent")
    mean, log_std, _ = agent.actor.get_action_dist_params(observations)
    noise = torch.randn(3, 2)
    torch.testing.assert_close(
        model.policy(observations, noise), (mean + log_std.exp() * noise).tanh()
    )
    assert model.log_temperature.exp().item() == pytest.approx(0.3)
    saved("SAC", env, options={"net_arch": [8]}, ent_coef=0.25)
    assert lit_drl.SAC(env, init_from="agent").temperature(0) == 0.25


@pytest.mark.parametrize(("policy", "shape"), [("CnnPolicy", (39, 39, 1)), ("MlpPolicy", (6,))])
def test_it_trains_and_its_checkpoint_reads_observations_as_their_agent_does(policy, shape):
    env = Noise(pixels(*shape))
    agent = saved("A2C", env, policy)
    model = lit_drl.A2C(env, init_from="agent.zip", num_envs=1, total_timesteps=8, lr=0)
    model.eval_episodes = 0
    fit(model).trainer.save_checkpoint("new.ckpt")
    assert_acts_alike(lit_drl.load("new.ckpt"), agent, env.observation_space)


def test_nothing_is_unpickled():
    agent = saved("DQN", Noise())
    with zipfile.ZipFile("agent.zip") as archive:
        data, weights = json.loads(archive.read("data")), archive.read("policy.pth")
    for value in data.values():
        if isinstance(value, dict):
            value.pop(":serialized:", None)
    torch.save({"object": nn.ReLU()}, "object.pth")
    with zipfile.ZipFile("plain.zip", "w") as archive:
        archive.writestr("data", json.dumps(data))
        archive.writestr("policy.pth", weights)
    assert_acts_alike(lit_drl.DQN(Noise, init_from="plain.zip"), agent, VECTOR)
    with zipfile.ZipFile("plain.zip", "a") as archive:
        archive.write("object.pth", "pytorch_variables.pth")
    with pytest.raises(CheckpointError, match="holds more than the weights"):
        lit_drl.DQN(Noise, init_from="plain.zip")


class Doubling(FlattenExtractor):
    def forward(self, observations):
        return 2 * observations


@pytest.mark.parametrize(
    ("name", "theirs", "message"),
    [
        ("PPO", {"use_sde": True}, "use_sde"),
        ("PPO", {"options": {"activation_fn": nn.ELU}}, "activation_fn is ELU"),
        ("PPO", {"options": {"net_arch": {"pi": [4], "vf": [5]}}}, r"\[4\] and the critic \[5\]"),
        ("PPO", {"options": {"features_extractor_class": Doubling}}, "class is Doubling"),
        ("PPO", {"env": Noise(Dict(a=VECTOR)), "policy": "MultiInputPolicy"}, "MultiInputPolicy"),
        ("PPO", {"env": Noise(Box(0, 1, (6,)), BOUNDS)}, r"observations are a Box of shape \[6\]"),
        ("PPO", {"env": Noise(actions=Box(-1, 1, (2,)))}, r"actions are .* from \[-1"),
        ("RecurrentPPO", {"policy": "MlpLstmPolicy"}, "recurrent"),
        ("DQN", {"env": Noise()}, "networks of DQN, which PPO cannot use"),
    ],
)
def test_what_cannot_be_carried_over_is_refused_by_name(name, theirs, message):
    saved(name, **{"env": Noise(actions=BOUNDS)} | theirs)
    with pytest.raises(CheckpointError, match=message):
        lit_drl.PPO(Noise(actions=BOUNDS), init_from="agent.zip")


def test_vecnormalize_is_named_and_the_manuals_wrapper_takes_its_place():
    agent = sb3.A2C("MlpPolicy", VecNormalize(make_vec_env(Noise)), device="cpu").learn(1)
    agent.save("agent")
    page = (ROOT / "docs/from-stable-baselines3.md").read_text()
    Path("fixed_norm.py").write_text(re.search(r"# fixed_norm.py(.*?)```", page, re.S)[1])
    np.savez("stats.npz", mean=agent.env.obs_rms.mean, var=agent.env.obs_rms.var)
    with pytest.warns(UserWarning, match="trained with VecNormalize"):
        model = lit_drl.A2C(Noise, init_from="agent", wrappers=["fixed_norm.FixedNorm"])
    theirs = torch.tensor(agent.env.normalize_obs(Noise().reset(seed=0)[0]))
    ours = model.value(model.source.make().reset(seed=0)[0])
    torch.testing.assert_close(ours, agent.policy.predict_values(theirs[None])[0, 0])
    with pytest.raises(CheckpointError, match="normalize_observations=False, not True"):
        lit_drl.A2C(Noise, init_from="agent", normalize_observations=True)
    with pytest.raises(ConfigError, match="Save it, and give the zip's path"):
        lit_drl.A2C(Noise, init_from=agent)
