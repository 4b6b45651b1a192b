import itertools
from functools import partial

import numpy as np
import pytest
import stable_baselines3 as sb3
import torch
from gymnasium.spaces import Box, Discrete
from gymnasium.wrappers import TransformReward
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import Logger

from benchmarks.learning import quiet_trainer
from tests.helpers import POLICY_GRADIENT, UNNORMALISED, Batches, fit, small, weights_of
from tests.tiny_envs import AnySpaces, Counter, Table

# Two steps at most, so the expected return can be written down.
TWO_STEPS = {
    0: {0: [(0.7, 1, 1.0, False), (0.3, 0, 0.0, True)], 1: [(1.0, 1, -1.0, False)]},
    1: {0: [(1.0, 0, 4.0, True)], 1: [(0.5, 0, 2.0, True), (0.5, 0, -2.0, True)]},
}


def exact_gradient(model, gamma, discounted):
    """Of the expected return. Undiscounted weights count state 1's term in full."""
    policy = model.network.policy(torch.arange(2)).parameters.softmax(-1)
    reaches = 0.7 * policy[0, 0] + policy[0, 1]
    first, second = 0.7 * policy[0, 0] - policy[0, 1], 4 * policy[1, 0]
    objective = first + gamma * reaches * second
    if not discounted:
        objective = objective + (1 - gamma) * reaches.detach() * second
    return torch.cat(
        [
            g.flatten()
            for g in torch.autograd.grad(objective, list(model.network.actor.parameters()))
        ]
    )


def sampled_gradient(model):
    before = weights_of(model.network.actor)
    return weights_of(fit(model).network.actor) - before


ONE_SGD_STEP = UNNORMALISED | {
    "optimizer": "sgd",
    "lr": 1.0,
    "max_grad_norm": None,
    "total_timesteps": 1,
    "hidden_sizes": [],
    "orthogonal_init": False,
}


@pytest.mark.parametrize(
    ("baseline", "discounted"),
    [("none", True), ("mean", False), ("optimal", True), ("value", False)],
)
@pytest.mark.wide(one_in=3)
def test_reinforce_samples_the_exact_policy_gradient(baseline, discounted):
    model = small(
        "REINFORCE",
        partial(Table, TWO_STEPS),
        gamma=0.5,
        baseline=baseline,
        discount_weights=discounted,
        entropy_coef=0.0,
        num_envs=100,
        episodes_per_env=120,
        **ONE_SGD_STEP,
    )
    exact, other = (exact_gradient(model, 0.5, flag) for flag in (discounted, not discounted))
    assert (exact - other).abs().max() > 0.2
    torch.testing.assert_close(sampled_gradient(model), exact, atol=0.05, rtol=0)


def test_a2c_samples_the_exact_policy_gradient():
    model = small(
        "A2C",
        partial(Table, TWO_STEPS),
        gamma=1.0,
        gae_lambda=1.0,
        num_envs=50,
        rollout_length=500,
        **ONE_SGD_STEP,
    )
    first_action = model.network.policy(torch.arange(1)).parameters.softmax(-1)[0, 0].item()
    mean_length = 2 - 0.3 * first_action
    exact = exact_gradient(model, 1.0, True) / mean_length
    torch.testing.assert_close(sampled_gradient(model), exact, atol=0.03, rtol=0)


def test_the_optimal_baseline_is_the_papers_formula_on_the_other_episodes():
    model = small("REINFORCE", baseline="optimal", orthogonal_init=False)
    steps = {
        "observation": torch.randn(9, 4),
        "action": torch.randint(2, (9,)),
        "return": torch.randn(9),
        "weight": 0.9 ** torch.arange(9),
        "episode": torch.tensor([0, 0, 1, 1, 1, 1, 2, 2, 2]),
    }
    scores = []
    for observation, action in zip(steps["observation"], steps["action"], strict=True):
        log_prob = model.network.policy(observation[None]).parameters.log_softmax(-1)[0, action]
        scores.append(
            sum(g.square().sum() for g in torch.autograd.grad(log_prob, list(model.parameters())))
        )
    scores = torch.stack(scores)
    others = (steps["episode"][:, None] != steps["episode"]).float()
    expected = others @ (steps["weight"] * scores * steps["return"]) / (others @ scores)
    torch.testing.assert_close(steps["return"] - model._baselined(steps), expected)


def test_reinforce_learns_from_whole_episodes_of_one_policy():
    batches = Batches()
    model = fit(small("REINFORCE", Counter, num_envs=3, episodes_per_env=2), callbacks=[batches])
    for batch in batches.seen:
        assert (batch["observation"][:, 0, 1] == 0).all()
        assert ((batch["done"] & batch["counted"]).sum(1) == 2).all()
        assert batch["done"].gather(1, batch["counted"].sum(1, keepdim=True) - 1).all()
    assert model.timesteps == sum(batch.numel() for batch in batches.seen)
    assert model.metrics.episodes == 6 * len(batches.seen)


def matching_layers(ours, theirs):
    own = [*ours.actor.parameters(), *ours.critic_body.parameters(), *ours.value_head.parameters()]
    extractor = theirs.mlp_extractor
    layers = [extractor.policy_net, theirs.action_net, extractor.value_net, theirs.value_net]
    log_std = [theirs.log_std] if hasattr(theirs, "log_std") else []
    return list(
        zip(own, [*log_std, *(w for layer in layers for w in layer.parameters())], strict=True)
    )


@pytest.mark.parametrize("env", ["CartPole-v1", "Pendulum-v1"])
@pytest.mark.parametrize("name", ["PPO", "A2C"])
def test_an_update_matches_stable_baselines3(name, env):
    ours = {
        "PPO": {
            "batch_size": 64,
            "update_epochs": 4,
            "clip_range": 0.02,
            "optimizer_kwargs": {"eps": 1e-5},
        },
        "A2C": {"optimizer": "rmsprop", "optimizer_kwargs": {"eps": 1e-5}},
    }[name]
    theirs = {"PPO": {"batch_size": 64, "n_epochs": 4, "clip_range": 0.02}, "A2C": {}}[name]
    model = small(
        name,
        env,
        env_kwargs={"max_episode_steps": 15},
        hidden_sizes=[64, 64],
        rollout_length=32,
        total_timesteps=64,
        gae_lambda=0.9,
        entropy_coef=0.01,
        lr=3e-3,
        **UNNORMALISED | ours,
    )
    peer = getattr(sb3, name)(
        "MlpPolicy",
        make_vec_env(env, 2),
        n_steps=32,
        gae_lambda=0.9,
        ent_coef=0.01,
        learning_rate=3e-3,
        device="cpu",
        **theirs,
    )
    pairs = matching_layers(model.network, peer.policy)
    for own, other in pairs:
        other.detach().copy_(own)
    before, batches = weights_of(model), Batches()
    fit(model, callbacks=[batches])

    (rollout,) = batches.seen
    starts = np.ones(2)
    with torch.no_grad():
        for step in rollout.unbind(1):
            value, log_prob, _ = peer.policy.evaluate_actions(step["observation"], step["action"])
            next_value = peer.policy.predict_values(step["next_observation"])[:, 0]
            reward = step["reward"] + 0.99 * next_value * (step["done"] & ~step["terminated"])
            peer.rollout_buffer.add(
                step["observation"].numpy(),
                step["action"].numpy(),
                reward.numpy(),
                starts,
                value,
                log_prob,
            )
            starts = step["done"].numpy()
    peer.rollout_buffer.compute_returns_and_advantage(next_value, starts)
    peer.set_logger(Logger(None, []))
    peer.train()

    assert (weights_of(model) - before).abs().max() > 5e-3
    for own, other in pairs:
        torch.testing.assert_close(own, other, atol=2e-5, rtol=0)


def first_ratios(model, **settings):
    ratios, improve = [], model.improve

    def watched(batch):
        ratios.append(
            (
                model.network.policy(batch["observation"]).log_prob(batch["action"])
                - batch["log_prob"]
            )
            .exp()
            .detach()
        )
        improve(batch)

    model.improve = watched
    fit(model, **settings)
    return torch.cat(ratios)


@pytest.mark.parametrize(
    ("arguments", "precision", "tolerance"),
    [
        ({}, "32-true", 1e-5),
        ({"normalize_observations": True, "shared_network": True}, "32-true", 1e-5),
        ({}, "bf16-mixed", 1e-3),
    ],
)
@pytest.mark.parametrize("env", ["CartPole-v1", "Pendulum-v1"])
@pytest.mark.wide(one_in=3)
def test_on_policy_data_is_fresh(env, arguments, precision, tolerance):
    ratios = first_ratios(
        small("PPO", env, lr=0.05, eval_episodes=1, **arguments), precision=precision
    )
    assert (len(ratios), ratios.dtype) == (256, torch.float32)
    assert (ratios - 1).abs().max() < tolerance


@pytest.mark.parametrize("name", ["PPO", "TRPO"])
def test_a_last_minibatch_of_one_sample_stays_finite(name):
    assert (
        weights_of(fit(small(name, num_envs=1, rollout_length=17, batch_size=16))).isfinite().all()
    )


def test_the_kl_penalty_and_early_stopping_hold_the_policy_back():
    def run(**arguments):
        model = fit(
            small(
                "PPO", total_timesteps=32, update_epochs=20, lr=0.02, clip_range=None, **arguments
            )
        )
        return model.updates, float(model.trainer.callback_metrics["policy/kl"])

    (updates, kl), (_, penalised_kl), (fewer, stopping_kl) = (
        run(),
        run(kl_coef=5.0),
        run(target_kl=0.01),
    )
    assert penalised_kl < kl / 10
    assert 0 < fewer < updates == 40
    assert 0.01 < stopping_kl < kl


@pytest.mark.parametrize(
    ("name", "variants"),
    [
        (
            "A2C",
            [
                {},
                {"advantage": "normalized_gae"},
                {"advantage": "n_step"},
                {"advantage": "n_step", "n_step": 1},
                {"advantage": "n_step", "n_step": 3},
            ],
        ),
        ("REINFORCE", [{"baseline": kind} for kind in ("none", "mean", "optimal", "value")]),
        *itertools.product(
            POLICY_GRADIENT,
            [
                [
                    UNNORMALISED,
                    UNNORMALISED | {"entropy_coef": 0.1},
                    UNNORMALISED | {"normalize_rewards": True},
                    UNNORMALISED | {"normalize_observations": True},
                ]
            ],
        ),
        *itertools.product(
            POLICY_GRADIENT, [[{"normalize_advantages": True}, {"normalize_advantages": False}]]
        ),
    ],
)
@pytest.mark.wide(one_in=3)
def test_each_option_changes_the_update(name, variants):
    outcomes = {
        weights_of(fit(small(name, total_timesteps=128, **variant)).network.actor).numpy().tobytes()
        for variant in variants
    }
    assert len(outcomes) == len(variants)


@pytest.mark.parametrize("name", POLICY_GRADIENT)
def test_the_entropy_bonus_raises_the_entropy(name):
    model = fit(small(name, "Pendulum-v1", env_kwargs={"max_episode_steps": 8}, entropy_coef=100.0))
    assert model.network.actor.log_std.item() > 0.005


def test_normalisers_hold_the_statistics_of_all_that_was_seen():
    batches = Batches()
    model = fit(
        small("PPO", gamma=0.9, normalize_observations=True, normalize_rewards=True),
        callbacks=[batches],
    )
    steps, returns, running = torch.cat(batches.seen, 1), [], 0
    for step in steps.unbind(1):
        returns.append(0.9 * running + step["reward"])
        running = returns[-1] * ~step["done"]
    torch.testing.assert_close(
        model.network.inputs.parts[0].moments.mean, steps["observation"].mean((0, 1))
    )
    torch.testing.assert_close(
        model.return_moments.variance, torch.stack(returns).var(correction=0)
    )


@pytest.mark.parametrize("name", POLICY_GRADIENT)
def test_diagnostics(name):
    model = fit(small(name, **({"baseline": "value"} if name == "REINFORCE" else {})))
    expected = {
        "loss/policy",
        "loss/value",
        "loss/entropy",
        "policy/entropy",
        "policy/kl",
        "critic/explained_variance",
    }
    assert (
        expected | ({"policy/clip_fraction"} if name == "PPO" else set())
        <= model.trainer.callback_metrics.keys()
    )


# The first action's reward comes a step later. A lone episode's own mean return rises with it.
DELAYED = {
    0: {0: [(1.0, 1, 0.0, False)], 1: [(1.0, 2, 0.0, False)]},
    1: dict.fromkeys((0, 1), ((1.0, 0, 0.0, True),)),
    2: dict.fromkeys((0, 1), ((1.0, 0, 1.0, True),)),
}
# The gamble has twice the mean of the sure thing, and usually loses to it.
LOTTERY = {0: {0: [(1.0, 0, 1.0, True)], 1: [(0.25, 0, 8.0, True), (0.75, 0, 0.0, True)]}}
BASELINES = [
    {"baseline": "mean"},
    {"baseline": "optimal"},
    {"baseline": "mean", "normalize_advantages": True},
    {"baseline": "value", "normalize_advantages": True},
]


@pytest.mark.parametrize("arguments", BASELINES, ids=str)
@pytest.mark.parametrize("table", [DELAYED, LOTTERY], ids=["delayed", "lottery"])
@pytest.mark.wide(one_in=3)
def test_reinforce_with_one_env_learns_the_best_action(table, arguments):
    budget = {"total_timesteps": 600, "timesteps_per_epoch": 600}
    model = fit(small("REINFORCE", partial(Table, table), num_envs=1, **budget | arguments))
    assert model.network.policy(torch.zeros(1).long()).parameters.softmax(-1)[0, 1] > 0.7


@pytest.mark.parametrize("arguments", BASELINES, ids=str)
@pytest.mark.parametrize("episode", [[0, 0, 0], [0, 0, 0, 1, 2, 2]], ids=["alone", "of three"])
def test_what_is_taken_off_an_episodes_returns_does_not_depend_on_them(episode, arguments):
    def advantages(bonus):
        torch.manual_seed(0)
        model = small("REINFORCE", **arguments)
        model.trainer = quiet_trainer()
        for extra in (0, bonus):  # an iteration before, and the one in question
            steps = {
                "observation": torch.randn(len(episode), 4),
                "action": torch.randint(2, (len(episode),)),
                "return": 5 + torch.randn(len(episode)) + extra * (torch.tensor(episode) == 0),
                "weight": torch.ones(len(episode)),
                "episode": torch.tensor(episode),
            }
            found = model._baselined(steps)
        return found[:3], steps["return"][:3]

    (low, returns), (middle, _), (high, _) = map(advantages, (0, 1, 2))
    slope = middle - low
    torch.testing.assert_close(high - middle, slope)
    torch.testing.assert_close(slope, slope[:1].expand(3))
    assert slope[0] == pytest.approx(1) or (
        arguments.get("normalize_advantages") and slope[0] > 0.1
    )
    assert (low / slope - returns).mean() < -3, "a baseline was taken off"


@pytest.mark.parametrize("name", POLICY_GRADIENT)
@pytest.mark.wide(one_in=3)
def test_a_mean_that_has_left_the_bounds_comes_back(name):
    """Every action earns the same, as when all samples are clipped. The second has no bound."""

    def means(**arguments):
        actions = Box(np.float32([-5, -np.inf]), np.float32([5, 5]))
        env = partial(AnySpaces, Discrete(1), actions)
        arguments |= {"normalize_advantages": False, "gamma": 0.0, "total_timesteps": 800}
        model = small(
            name, env, wrappers=[lambda e: TransformReward(e, lambda _: 0)], lr=0.01, **arguments
        )
        model.network.actor.head.bias.detach().copy_(torch.tensor([2.0, -2.0]))
        if model.network.value_head is not None:
            model.network.value_head.weight.detach().zero_()
        return fit(model).network.policy(torch.zeros(1).long()).mode()[0].tolist()

    bounded, free = means()
    assert bounded < 1.1
    assert free == pytest.approx(-2, abs=0.1)
    assert means(bounds_coef=0) == pytest.approx([2, -2], abs=0.1)
