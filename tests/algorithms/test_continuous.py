"""SAC, TD3 and TQC: their maths, their switches and the values that they reach."""

import math
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import sb3_contrib
import stable_baselines3 as sb3
import torch
from gymnasium.spaces import Box
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.type_aliases import ReplayBufferSamples
from torch import distributions, nn

from lit_drl.acting import exploration
from lit_drl.errors import ConfigError
from lit_drl.functional.continuous import pink_noise, squashed_gaussian
from tests.helpers import (
    CONTINUOUS,
    UNNORMALISED,
    Batches,
    fit,
    slow_for_xqc,
    small,
    weights_of,
    with_methods,
)
from tests.tiny_envs import AnySpaces, TimeLimitOrEnd

TWO_ACTIONS = partial(AnySpaces, Box(-1, 1, (3,)), Box(-1, 1, (2,)))
DECAY = {"start": 0.02, "end": 0}


def one_critic(critics, member, observation, action):
    features = torch.cat([observation, action]).double()
    for layer in (*critics.hidden, critics.head):
        features = features @ layer.weight[member].double() + layer.bias[member, 0]
        if layer is not critics.head:
            if critics.has_layer_norm:
                features = (features - features.mean()) / (features.var(correction=0) + 1e-5).sqrt()
            features = features.relu()
    return features.tolist()


def sampled(actor, observation, noise):
    mean, log_std = actor(observation[None])[0].double().chunk(2)
    normal = distributions.Normal(mean, log_std.clamp(-20, 2).exp())
    raw = normal.mean + normal.stddev * noise
    return raw.tanh(), float((normal.log_prob(raw) + 2 * raw.cosh().log()).sum())


def huber(u):
    return u**2 / 2 if abs(u) <= 1 else abs(u) - 0.5


@torch.no_grad()
def loop_over(model, batch, noise):
    """Each transition's loss for the critics, its priority, and its loss for the actor."""
    kind, members, rows = type(model).__name__, range(model.num_critics), []
    for i in range(len(noise)):
        now, after = batch["observation"][i], batch["next_observation"][i]
        if kind == "TD3":
            shift = (0.4 * noise[i]).clamp(-0.5, 0.5)
            next_action = (model.target_actor(after[None])[0].tanh() + shift).clamp(-1, 1)
            action, log_prob, next_log_prob = model.actor(now[None])[0].tanh(), 0, 0
        else:
            next_action, next_log_prob = sampled(model.actor, after, noise[i])
            action, log_prob = sampled(model.actor, now, noise[i])
        ahead = [one_critic(model.target_critics, k, after, next_action) for k in members]
        values = [one_critic(model.critics, k, now, batch["action"][i]) for k in members]
        judged = [one_critic(model.critics, k, now, action) for k in members]
        pooled = sorted(value for each in ahead for value in each)
        kept = pooled[: 2 * len(members)] if kind == "TQC" else pooled[:1]
        reward, discount = float(batch["reward"][i]), float(batch["discount"][i])
        targets = [reward + discount * (value - 0.3 * next_log_prob) for value in kept]
        if kind == "TQC":
            loss = np.mean(
                [
                    abs((j + 0.5) / 3 - (y < q)) * huber(y - q)
                    for each in values
                    for j, q in enumerate(each)
                    for y in targets
                ]
            )
        else:
            loss = sum((q - targets[0]) ** 2 for (q,) in values) / (2 if kind == "SAC" else 1)
        priority = np.mean([abs(np.mean(each) - np.mean(targets)) for each in values])
        worth = {"SAC": np.min(judged), "TD3": judged[0][0], "TQC": np.mean(judged)}[kind]
        rows.append((loss, priority, 0.3 * log_prob - worth))
    return np.array(rows).T


OWN = {
    "SAC": {"temperature": 0.3},
    "TD3": {"target_noise": 0.4},
    "TQC": {"temperature": 0.3, "num_quantiles": 3, "dropped_quantiles": 1},
}


@given(st.sampled_from(list(OWN)), st.integers(1, 3), st.booleans(), st.integers(0, 99))
def test_losses_and_priorities_agree_with_a_loop(name, critics, layer_norm, seed):
    torch.manual_seed(seed)
    switches = {"num_critics": critics, "critic_layer_norm": layer_norm, "hidden_sizes": [5, 4]}
    model = small(name, TWO_ACTIONS, prioritized=True, priority_beta=0.7, **switches | OWN[name])
    for weight in model.parameters():
        weight.detach().normal_(0, 0.5)
    batch = {
        "observation": torch.randn(4, 3),
        "next_observation": torch.randn(4, 3),
        "action": torch.rand(4, 2) * 2 - 1,
        "reward": torch.randn(4),
        "discount": torch.tensor([0.0, 0.9, 0.9**2, 0.9**3]),
        "priority": torch.rand(4) + 0.1,
    }
    noise, scalars = torch.randn(4, 2), model.scalars()
    losses, priorities, of_actor = loop_over(model, batch, noise)
    weights = batch["priority"].numpy() ** -0.7
    loss, extras = model.critic_loss(batch | {"noise": noise}, scalars)
    assert loss.item() == pytest.approx((losses * weights / weights.max()).mean(), rel=1e-3)
    np.testing.assert_allclose(extras["_priority"], priorities, rtol=1e-3, atol=1e-4)
    loss, _ = model.actor_loss(batch | {"noise": noise}, scalars)
    assert loss.item() == pytest.approx(of_actor.mean(), rel=1e-3, abs=1e-4)


def linear_layers(module):
    return [layer for layer in module.modules() if isinstance(layer, nn.Linear)]


def matching_weights(model, peer):
    """Views of ours, each beside the peer's."""
    pairs = []
    for own, other in [("actor", "actor"), ("target_actor", "actor_target")]:
        if hasattr(model, own):
            *hidden, head = linear_layers(getattr(model, own))
            theirs = linear_layers(getattr(peer, other))
            pieces = len(theirs) - len(hidden)  # it has a layer each for means and deviations
            ours = [(layer.weight, layer.bias) for layer in hidden]
            ours += zip(head.weight.chunk(pieces), head.bias.chunk(pieces), strict=True)
            pairs += zip(ours, theirs, strict=True)
    for own, other in [(model.critics, peer.critic), (model.target_critics, peer.critic_target)]:
        for k, network in enumerate(other.q_networks):
            ours = [(layer.weight[k].T, layer.bias[k, 0]) for layer in (*own.hidden, own.head)]
            pairs += zip(ours, linear_layers(network), strict=True)
    return [
        (mine.detach(), theirs.detach())
        for weights, layer in pairs
        for mine, theirs in zip(weights, layer.parameters(), strict=True)
    ]


@pytest.mark.parametrize("name", ["SAC", "TD3", "TQC"])  # it has no XQC
def test_updates_match_stable_baselines3(name, monkeypatch):
    def recording(*args):
        noises.extend(drawn := list(exploration.normal_draws(*args)))
        return drawn

    noises, batches, is_td3 = [], Batches(), name == "TD3"
    monkeypatch.setattr("lit_drl.algorithms.off_policy.normal_draws", recording)
    shared = {"batch_size": 16, "gamma": 0.9, "learning_starts": 32}
    # With the usual ε, Adam turns the rounding of a gradient near zero into a whole step.
    adam = {"eps": 1e-2}
    model = small(
        name,
        TWO_ACTIONS,
        hidden_sizes=[16, 16],
        rollout_length=16,
        total_timesteps=32,
        updates_per_rollout=4,
        lr=0.01,
        optimizer_kwargs=adam,
        target_tau=0.1,
        target_update_interval=2 if is_td3 else 1,
        **shared | UNNORMALISED,
    )
    peer = (getattr(sb3, name, None) or sb3_contrib.TQC)(
        "MlpPolicy",
        TWO_ACTIONS(),
        learning_rate=0.01,
        tau=0.1,
        buffer_size=1,
        policy_kwargs={"net_arch": [16, 16], "optimizer_kwargs": adam},
        device="cpu",
        **shared | ({} if is_td3 else {"ent_coef": "auto_0.1"}),
    )
    if not is_td3:
        peer.ent_coef_optimizer.param_groups[0].update(adam)
    for own, other in matching_weights(model, peer):
        other.copy_(own)
    before = weights_of(model)
    fit(model, callbacks=[batches])

    samples = (
        ReplayBufferSamples(
            each["observation"],
            each["action"],
            each["next_observation"],
            (each["discount"] == 0).float()[:, None],
            each["reward"][:, None],
        )
        for each in batches.seen[0].split(16)
    )
    peer.replay_buffer.sample = lambda *_, **__: next(samples)
    # The peer draws the actor's noise before the target's.
    draws = iter([x for pair in noises for x in (pair[:1] if is_td3 else pair.flip(0))])
    monkeypatch.setattr(torch.Tensor, "normal_", lambda _, mean, std: std * next(draws))
    monkeypatch.setattr(distributions.Normal, "rsample", lambda x: x.mean + x.stddev * next(draws))
    peer.set_logger(Logger(None, []))
    peer.train(gradient_steps=4, batch_size=16)

    assert (weights_of(model) - before).abs().max() > 0.03
    for own, other in matching_weights(model, peer):
        torch.testing.assert_close(own, other, atol=1e-5, rtol=0)
    if not is_td3:
        assert model.log_temperature.item() == pytest.approx(peer.log_ent_coef.item(), abs=1e-5)


def test_log_probabilities_are_right_and_stay_finite_at_saturated_actions():
    mean = torch.tensor([[0.3], [-30.0], [1e4], [0.0]], requires_grad=True)
    log_std = torch.tensor([[-1.0], [0.0], [-99.0], [99.0]], requires_grad=True)
    action, log_prob = squashed_gaussian(mean, log_std, torch.tensor([[0.5], [0.0], [1.0], [6.0]]))
    squashed = distributions.TransformedDistribution(
        distributions.Normal(0.3, math.exp(-1)), distributions.TanhTransform()
    )
    assert log_prob[0].item() == pytest.approx(squashed.log_prob(action[0]).item(), abs=1e-5)
    assert action[1:, 0].tolist() == [-1, 1, 1]
    assert log_prob[1].item() == pytest.approx(60 - math.log(4) - math.log(2 * math.pi) / 2)
    gradients = torch.autograd.grad(log_prob.sum(), [mean, log_std])
    assert all(each.isfinite().all() for each in (log_prob, *gradients))


class Steer(TimeLimitOrEnd):
    """The best action is 13 in state 0, and 17 in state 1. A miss costs its distance squared."""

    action_space = Box(10, 20, (1,))

    def step(self, action):
        observation, reward, *rest = super().step(0)
        return observation, reward - ((action[0] - (13, 17)[self.state]) / 5) ** 2, *rest


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("SAC", {"temperature": 0.002}),
        ("SAC", {"temperature": 0.002, "n_step": 3, "prioritized": True, "num_critics": 5}),
        ("SAC", {"temperature": 0.002, "critic_layer_norm": True, "critic_dropout": 0.01}),
        ("TD3", {"target_noise": 0.0, "action_noise": 0.5}),
        ("TQC", {"temperature": 0.002, "num_quantiles": 5, "dropped_quantiles": 1}),
        pytest.param(
            "XQC", {"temperature": 0.002, "updates_per_rollout": 16}, marks=pytest.mark.slow
        ),
    ],
)
@pytest.mark.wide(one_in=3)
def test_critics_reach_the_true_values_across_a_time_limit(name, arguments):
    setting = {"hidden_sizes": [32, 32], "batch_size": 128, "buffer_size": 2000, "num_envs": 4}
    budget = {"total_timesteps": 2000, "learning_starts": 800, "updates_per_rollout": 8}
    model = small(name, Steer, gamma=0.5, lr=DECAY, target_tau=0.2, **setting | budget | arguments)
    fit(model)
    values = [model.q_value(state, [action]).item() for state in (0, 1) for action in (13, 17)]
    assert values == pytest.approx([0.5, 0.5 - 0.64, 1 - 0.64, 1], abs=0.05)
    assert [model.act(state)[0] for state in (0, 1)] == pytest.approx([13, 17], abs=0.6)


class Idle(gym.Env):
    """It pays nothing and never terminates, so all that a policy can earn is its entropy."""

    observation_space, action_space = gym.spaces.Discrete(1), Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        return 0, 0.0, False, True, {}


def test_the_soft_value_holds_the_entropy_and_a_learned_temperature_meets_its_aim():
    setting = {"gamma": 0.5, "lr": DECAY, "batch_size": 100, "target_tau": 0.2}
    setting |= {"total_timesteps": 800, "updates_per_rollout": 4}
    model = fit(small("SAC", Idle, temperature=1.0, **setting))
    # The most that a squashed Gaussian has is 0.684, a little under the uniform's log 2.
    assert model.q_value(0, [0.0]).item() == pytest.approx(0.684, abs=0.03)
    model = fit(small("SAC", Steer, target_entropy=-0.5, **setting | {"updates_per_rollout": 8}))
    _, log_prob = model.sample(torch.arange(2).repeat(2000), torch.randn(4000, 1))
    assert -log_prob.mean().item() == pytest.approx(-0.5, abs=0.1)


SHARED_SWITCHES = [
    {"n_step": 3},
    {"prioritized": True},
    {"normalize_observations": False},
    {"num_critics": 1},
    {"num_critics": 4},
    {"critic_layer_norm": True},
    {"critic_dropout": 0.2},
    {"policy_delay": 3},
    {"exploration_noise": "pink"},
    {"target_tau": 0.5},
    {"target_update_interval": 3},
    {"target_update_interval": None},
    {"max_grad_norm": 0.01},
]
SOFT_SWITCHES = [{"temperature": 0.1}, {"initial_temperature": 1.0}, {"target_entropy": 5.0}]
SWITCHES = {
    "SAC": SOFT_SWITCHES,
    "TD3": [{"action_noise": 0.3}, {"target_noise": 0.0}, {"target_noise_clip": 0.05}],
    "TQC": [*SOFT_SWITCHES, {"dropped_quantiles": 0}, {"num_quantiles": 7}],
    "XQC": SOFT_SWITCHES,
}


@pytest.mark.parametrize("name", slow_for_xqc(CONTINUOUS))
@pytest.mark.wide(one_in=3)
def test_every_switch_changes_what_the_actor_learns_and_they_compose(name):
    together = {key: value for switch in SHARED_SWITCHES[:-2] for key, value in switch.items()}
    variants = [{}, *SHARED_SWITCHES, *SWITCHES[name], together]
    actors = [
        weights_of(fit(small(name, total_timesteps=64, lr=0.02, **v)).actor) for v in variants
    ]
    assert all(actor.isfinite().all() for actor in actors)
    assert len({actor.numpy().tobytes() for actor in actors}) == len(variants)


def test_each_learner_needs_an_optimiser_and_may_have_its_own_rate():
    def apart(self):
        return [
            torch.optim.SGD(self.actor.parameters(), 0),
            torch.optim.Adam(self.critics.parameters()),
        ]

    model = small(with_methods("TD3", configure_optimizers=apart))
    actor, critics = weights_of(model.actor), weights_of(model.critics)
    assert torch.equal(weights_of(fit(model).actor), actor)
    assert not torch.equal(weights_of(model.critics), critics)
    joint = with_methods("TD3", configure_optimizers=lambda m: torch.optim.Adam(m.parameters()))
    with pytest.raises(ConfigError, match="has 2 losses, and needs an optimiser for each"):
        fit(small(joint))


def test_pink_noise_is_standard_normal_and_its_power_falls_with_frequency():
    noise = pink_noise(1000, (400, 2), np.random.default_rng(0))
    assert (noise.mean(), noise.std(), noise[0].std()) == pytest.approx((0, 1, 1), abs=0.06)
    power = (np.abs(np.fft.rfft(noise, axis=0)) ** 2).mean((1, 2))
    slope, _ = np.polyfit(np.log(np.arange(1, 501)), np.log(power[1:]), 1)
    assert slope == pytest.approx(-1, abs=0.02)
    assert abs(np.corrcoef(noise[..., 0].ravel(), noise[..., 1].ravel())[0, 1]) < 0.03


@pytest.mark.parametrize(("colour", "correlation"), [("white", 0), ("pink", 0.75)])
def test_the_warm_up_is_uniform_and_as_correlated_as_the_noise(colour, correlation):
    model = small("SAC", num_envs=50, buffer_size=1000, exploration_noise=colour)
    actions = np.array([model.explore(torch.zeros(50, 4), None)["action"] for _ in range(1000)])
    assert np.histogram(actions, 4, (-1, 1))[0] / actions.size == pytest.approx(
        [0.25] * 4, abs=0.03
    )
    assert (actions[1:] * actions[:-1]).mean() * 3 == pytest.approx(correlation, abs=0.06)


def test_dropout_drops_its_share_of_units_independently():
    rng, cpu = np.random.default_rng(0), torch.device("cpu")
    kept = torch.stack(list(exploration.dropout_masks(3, (100_000,), 0.3, rng, cpu))).float()
    assert kept.mean(1).tolist() == pytest.approx([0.7] * 3, abs=0.01)
    assert kept.prod(0).mean() == pytest.approx(0.7**3, abs=0.01)
