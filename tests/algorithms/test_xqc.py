"""XQC: its maths, its batch norm, and the scale that keeps its returns inside the support."""

import copy
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box
from lightning.pytorch.callbacks import LambdaCallback
from scipy.special import log_softmax, softmax
from scipy.stats import entropy, norm
from torch import nn

import lit_drl
from benchmarks import xqc as benchmark
from lit_drl.errors import CheckpointError
from lit_drl.networks.batch_norm import BatchNormBody
from tests.helpers import UNNORMALISED, assert_same_weights, fit, small, weights_of
from tests.tiny_envs import AnySpaces, Reach

TWO_ACTIONS = partial(AnySpaces, Box(-1, 1, (3,)), Box(-1, 1, (2,)))
ATOMS = np.arange(-25, 26) / 5


def plain(network, inputs, member=None, by_batch=False, kept=None):
    """One network's output in NumPy, from its state dict alone."""
    state = {name: x.double().numpy() for name, x in network.state_dict().items()}
    state = {name: x if member is None else x[member] for name, x in state.items()}

    def linear(x, name):
        weight = state[f"{name}.weight"]
        return x @ (weight.T if member is None else weight) + state.get(f"{name}.bias", 0)

    def normalised(x, name):
        running = state[f"{name}.running_mean"], state[f"{name}.running_variance"]
        mean, variance = (x.mean(0), x.var(0)) if by_batch else running
        standard = (x - mean) / np.sqrt(variance + 0.001)
        return standard * state[f"{name}.weight"] + state.get(f"{name}.bias", 0)

    x = normalised(inputs, "body.input_norm")
    for depth in range(2):
        x = normalised(linear(x, f"body.hidden.{depth}"), f"body.norms.{depth}")
        x = np.maximum(x if kept is None else x * kept[depth, member] / 0.75, 0)
    return linear(x, "head")


def sampled(actor, observation, noise, by_batch):
    mean, log_std = np.split(plain(actor, observation, by_batch=by_batch), 2, 1)
    deviation = np.exp(log_std.clip(-20, 2))
    raw = mean + deviation * noise
    return np.tanh(raw), (norm.logpdf(raw, mean, deviation) + 2 * np.log(np.cosh(raw))).sum(1)


@pytest.mark.parametrize(("critics", "dropout"), [(1, 0.0), (2, 0.0), (3, 0.25)])
def test_losses_and_priorities_agree_with_numpy(critics, dropout):
    arguments = {"num_critics": critics, "critic_dropout": dropout, "hidden_sizes": [5, 5]}
    arguments |= {"temperature": 0.3, "prioritized": True, "priority_beta": 0.7} | UNNORMALISED
    model, members = small("XQC", TWO_ACTIONS, **arguments), range(critics)
    for name, tensor in model.state_dict().items():
        if tensor.is_floating_point():
            tensor.uniform_(0.5, 2) if "variance" in name else tensor.normal_(0, 0.7)
    batch = {
        "observation": torch.randn(6, 3),
        "next_observation": torch.randn(6, 3),
        "action": torch.rand(6, 2) * 2 - 1,
        "reward": torch.tensor([0.5, -0.3, 4.0, -9.0, 0.0, 1.1]),
        "discount": torch.tensor([0.0, 0.9, 0.9**2, 0.9, 1.0, 0.5]),
        "priority": torch.rand(6) + 0.1,
        "noise": torch.randn(6, 2),
    }
    if dropout:
        batch["dropout_mask"], batch["next_dropout_mask"] = torch.rand(2, 2, 3, 6, 5) > dropout
    given = {key: x.double().numpy() for key, x in batch.items()}
    now, after, noise = given["observation"], given["next_observation"], given["noise"]

    next_action, next_log_prob = sampled(model.actor, after, noise, by_batch=False)
    pairs = np.block([[now, given["action"]], [after, next_action]])
    kept = np.dstack([given["dropout_mask"], given["next_dropout_mask"]]) if dropout else None
    logits = np.array([plain(model.critics, pairs, k, True, kept)[:6] for k in members])
    ahead = softmax([plain(model.target_critics, pairs, k, True, kept)[6:] for k in members], -1)
    losses, priorities = [], []
    for i in range(6):
        lowest = min(ahead[:, i], key=lambda probabilities: probabilities @ ATOMS)
        returns = given["reward"][i] + given["discount"][i] * (ATOMS - 0.3 * next_log_prob[i])
        target = np.maximum(0, 1 - abs(ATOMS[:, None] - returns.clip(-5, 5)) / 0.2) @ lowest
        losses.append(-(log_softmax(logits[:, i], -1) @ target + entropy(target)).sum())
        priorities.append(abs((softmax(logits[:, i], -1) - target) @ ATOMS).mean())
    weights = given["priority"] ** -0.7
    before = copy.deepcopy(model.state_dict())
    loss, extras = model.critic_loss(batch, model.scalars())
    assert loss.item() == pytest.approx(np.mean(losses * weights / weights.max()), rel=1e-4)
    np.testing.assert_allclose(extras["_priority"], priorities, atol=1e-4)

    action, log_prob = sampled(model.actor, now, noise, by_batch=True)
    pairs, kept = np.hstack([now, action]), given.get("dropout_mask")
    values = softmax([plain(model.critics, pairs, k, False, kept) for k in members], -1) @ ATOMS
    loss, _ = model.actor_loss(batch, model.scalars())
    assert loss.item() == pytest.approx(np.mean(0.3 * log_prob - values.min(0)), rel=1e-4)

    np.testing.assert_allclose(model.act(now), np.tanh(plain(model.actor, now)[:, :2]), atol=1e-5)
    values = softmax([plain(model.critics, pairs[:1], k) for k in members], -1) @ ATOMS
    assert model.q_value(now[0], action[0]).item() == pytest.approx(values.mean(), abs=1e-4)
    assert_same_weights(model, before)


def test_the_body_has_the_outputs_gradients_and_running_statistics_of_torchs_layers():
    body, linear = BatchNormBody(3, [4], "tanh"), nn.Linear(3, 4, bias=False)
    linear.load_state_dict(body.hidden[0].state_dict())
    first, second = (nn.BatchNorm1d(width, eps=1e-3, momentum=0.01) for width in (3, 4))
    theirs = nn.Sequential(first, linear, second, nn.Tanh())
    for _ in range(30):
        features, moments = 3 + 2 * torch.randn(2000, 3), []  # so many that n - 1 is as good as n
        outputs = body(features, moments), theirs(features)
        body.track(torch.cat(moments, -1))
    torch.testing.assert_close(*outputs, atol=1e-5, rtol=0)
    sum(each.square().mean() for each in outputs).backward()
    torch.testing.assert_close(body.hidden[0].weight.grad, linear.weight.grad)
    torch.testing.assert_close(body(features), theirs.eval()(features), atol=1e-3, rtol=0)


@pytest.mark.parametrize("interval", [1, 3, None])
def test_each_step_leaves_unit_weights_and_moves_the_running_statistics(interval):
    arguments = {"target_update_interval": interval, "total_timesteps": 32, "lr": 0.05}
    model = small("XQC", **arguments | ({"target_tau": 1.0} if interval else {}))
    frozen = model.critics.head.weight.requires_grad_(False).mul_(2).clone()
    fit(model)
    assert torch.equal(model.critics.head.weight, frozen)
    of_critics = [
        each.body.hidden[0].weight.mT for each in (model.critics, model.target_critics) if each
    ]
    for units in (model.actor.body.hidden[0].weight, model.actor.head.weight, *of_critics):
        assert units.square().sum(-1).sub(1).abs().max() < 1e-5
    for body in (model.actor.body, model.critics.body):
        assert all(each.running_mean.any() for each in (body.input_norm, *body.norms))


def test_neither_the_mode_nor_validation_changes_what_is_learnt():
    plainly = fit(small("XQC", total_timesteps=48))
    model = small("XQC", total_timesteps=48, timesteps_per_epoch=16, eval_episodes=1)
    fit(model, callbacks=[LambdaCallback(on_train_batch_start=lambda *_: model.eval())])
    assert_same_weights(model, plainly)


def test_a_policy_that_is_held_back_acts_as_before():
    source, observations = (
        fit(small("XQC", total_timesteps=32)),
        np.random.default_rng(0).random((5, 4)),
    )
    model = fit(small("XQC", init_from=source, policy_warmup=32, total_timesteps=32))
    assert not torch.equal(weights_of(model.critics), weights_of(source.critics))
    np.testing.assert_array_equal(model.act(observations), source.act(observations))


def test_it_shares_no_networks_with_sac():
    for source, taker in (("SAC", "XQC"), ("XQC", "SAC")):
        with pytest.raises(
            CheckpointError, match=f"networks of {source}, which {taker} cannot use"
        ):
            small(taker, init_from=small(source))


class Wage(gym.Env):
    """It pays 1,000 at each of three steps. Then it terminates, or its time is up."""

    observation_space, action_space = Box(0, 3, (1,)), Box(-1, 1, (1,))

    def __init__(self, terminates=False):
        self.terminates = terminates

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return self.np_random.random(1, np.float32), {}

    def step(self, action):
        self.steps += 1
        ends, observation = self.steps == 3, self.np_random.random(1, np.float32)
        return observation, 1000.0, ends and self.terminates, ends and not self.terminates, {}


@pytest.mark.parametrize(("terminates", "gamma"), [(False, 0.99), (False, 0.5), (True, 0.99)])
def test_the_scale_is_that_of_returns_which_only_a_termination_ends(terminates, gamma):
    arguments = {"gamma": gamma, "total_timesteps": 48, "learning_starts": 48}
    scale = fit(small("XQC", partial(Wage, terminates), **arguments)).reward_moments
    lengths = np.arange(24) % 3 + 1 if terminates else np.arange(24) + 1
    returns = 1000 * (1 - gamma**lengths) / (1 - gamma)
    assert scale.deviation.item() == pytest.approx(max(returns.std(), returns.max() / 4), rel=1e-4)


def test_the_scale_covers_the_returns_of_demonstrations():
    steps = np.zeros((10, 1)), np.full((10, 1), 0.5), np.full(10, 1e6), np.arange(10) == 9
    shown = lit_drl.OfflineDataset.from_arrays(*steps)
    model = fit(small("XQC", Wage, demonstrations=shown, gamma=0.9, total_timesteps=16))
    assert model.reward_moments.peak.item() == pytest.approx(1e7 * (1 - 0.9**10), rel=1e-4)


class PaidAtTheGoal(Reach):
    def compute_reward(self, achieved_goal, desired_goal, info):
        return 7.0 * (achieved_goal == desired_goal).all(-1)


def test_the_scale_covers_the_rewards_of_hindsight_that_the_env_never_paid():
    model = fit(small("XQC", PaidAtTheGoal, hindsight=True, gamma=0.9, total_timesteps=32))
    assert model.reward_moments.peak.item() == pytest.approx(70, rel=1e-4)


QUICK = {"lr": {"start": 0.03, "end": 0}, "target_tau": 0.5, "batch_size": 32, "temperature": 0.0}


@pytest.mark.slow
@pytest.mark.filterwarnings("error:Returns pile up")
def test_a_value_far_above_any_episodes_return_is_reached_in_the_envs_units():
    model = fit(small("XQC", Wage, gamma=0.95, total_timesteps=600, updates_per_rollout=6, **QUICK))
    assert model.q_value([0.5], [0.0]).item() == pytest.approx(20_000, rel=0.05)
    assert model.trainer.callback_metrics["q/mean"].item() == pytest.approx(20_000, rel=0.05)


def test_returns_outside_the_support_get_one_warning():
    with pytest.warns(UserWarning, match="Returns pile up.*normalize_rewards") as caught:
        fit(small("XQC", Wage, normalize_rewards=False, total_timesteps=48))
    assert sum("pile up" in str(each.message) for each in caught) == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("error:compile=True")
@pytest.mark.parametrize("variant", benchmark.VARIANTS)
def test_each_variant_of_the_benchmark_compiles_and_learns_something_else(variant, monkeypatch):
    def fitted(cls, arguments, **more):
        short = {"total_timesteps": 32, "learning_starts": 16, "batch_size": 8, "eval_episodes": 0}
        return fit(cls("Pendulum-v1", seed=0, **short | arguments | more)).act([1.0, 0.0, 0.0])

    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=traced_only))
    action = fitted(*benchmark.VARIANTS[variant], compile=True)
    assert np.allclose(action, fitted(lit_drl.XQC, {}), atol=1e-4) == (variant == "xqc")


def traced_only(graph, inputs, **_):
    return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)
