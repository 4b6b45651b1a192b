"""Dict and Tuple actions: their maths, their masks, and every way of stepping an env."""

import math
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete, Text, Tuple

import lit_drl
from lit_drl.acting.tensors import to_env
from lit_drl.errors import CheckpointError, ConfigError, TrainingError
from lit_drl.networks.distributions import distribution, parameters_from
from lit_drl.spaces.actions import ActionLayout
from lit_drl.spaces.nesting import leaves
from tests.helpers import (
    CONTINUOUS,
    GRU,
    LSTM,
    POLICY_GRADIENT,
    VALUE_BASED,
    SaveAt,
    assert_same_weights,
    fit,
    small,
)
from tests.nested_envs import DEEP_ACTIONS, Bazaar, Market, Sampled, Valves

MARKET = "tests.nested_envs:Market-v0"
THREE_PARTS = ActionLayout.of(
    Dict([("push", Box(0, 10, (1,))), ("gear", Discrete(3)), ("arm", Tuple([Discrete(2)]))])
)
slow = partial(pytest.param, marks=pytest.mark.slow)


def policy(gear, arm, mean, std, mask=None):
    output = torch.tensor([[*np.log(gear), *np.log(arm), mean]], dtype=torch.float32)

    def gaussian(mean):
        return torch.cat([mean, torch.full_like(mean, math.log(std))], 1)

    return distribution(THREE_PARTS, parameters_from(THREE_PARTS, output, mask, gaussian))


def test_log_probability_entropy_and_kl_are_sums_over_the_parts():
    own = policy([0.5, 0.25, 0.25], [0.2, 0.8], mean=0.1, std=0.5)
    action = torch.from_numpy(THREE_PARTS.checked({"gear": 1, "arm": (1,), "push": [8]})).float()
    assert action.tolist() == pytest.approx([1, 1, 0.6])
    # ln 0.25 + ln 0.8 - (1/2 + ln 0.5 + ln √(2π)), one standard deviation from the mean
    assert own.log_prob(action[None]).item() == pytest.approx(-1.386294 - 0.223144 - 0.725791)
    # 1.5 ln 2, then -0.2 ln 0.2 - 0.8 ln 0.8, then ln(0.5 √(2πe))
    assert own.entropy().item() == pytest.approx(1.039721 + 0.500402 + 0.725791)
    old = policy([0.25, 0.25, 0.5], [0.5, 0.5], mean=0.6, std=1)
    # 0.25 ln 2, then ln 1.25, then ln 0.5 + (1 + 0.25) / 0.5 - 1/2
    assert own.kl_from(old.parameters).item() == pytest.approx(0.173287 + 0.223144 + 1.306853)
    assert own.mode().tolist() == [pytest.approx([0, 1, 0.1])]


def test_a_mask_renormalises_its_own_part_alone():
    mask = torch.from_numpy(THREE_PARTS.encode_mask({"gear": [0, 1, 1]}))[None]
    own = policy([0.5, 0.25, 0.25], [0.2, 0.8], mean=0.1, std=0.5, mask=mask)
    log_prob = own.log_prob(torch.tensor([[1, 1, 0.6]])).item()
    assert log_prob == pytest.approx(-0.693147 - 0.223144 - 0.725791)
    assert own.entropy().item() == pytest.approx(0.693147 + 0.500402 + 0.725791)
    many = distribution(THREE_PARTS, own.parameters.expand(20_000, -1))
    gear, arm, push = many.sample(np.random.default_rng(0)).T
    assert set(gear.tolist()) == {1, 2}
    found = [gear.mean(), arm.mean(), push.mean(), push.std()]
    assert found == pytest.approx([1.5, 0.8, 0.1, 0.5], abs=0.02)


def test_the_fisher_roots_give_the_hessian_of_the_kl():
    own = policy([0.5, 0.3, 0.2], [0.2, 0.8], mean=0.1, std=0.5)
    hessian = torch.autograd.functional.hessian(
        lambda x: distribution(THREE_PARTS, x[None]).kl_from(own.parameters).sum(),
        own.parameters[0],
    )
    torch.testing.assert_close(sum(root.T @ root for root in own.fisher_roots()), hessian)


def test_an_action_reaches_the_env_in_each_parts_shape_dtype_and_bounds():
    layout = ActionLayout.of(DEEP_ACTIONS)
    action = np.float32([[1, 2, 3, 0, 1, -1, 0, 0.5, 7, 0.3]])
    own = layout.for_env(layout.decode(action)[0])
    assert own in DEEP_ACTIONS
    assert isinstance(own[2], dict)
    expected = [[[-3, 1], [3, 5]], [0, 6], [6], 3, [0, 1]]
    assert [np.asarray(x).tolist() for x in leaves(own).values()] == expected
    for batch in (
        layout.for_vector_env(layout.decode(action)),
        to_env(layout, torch.tensor(action)),
    ):
        assert [x[0].tolist() for x in leaves(batch).values()] == expected


@pytest.mark.parametrize(
    "mask",
    [
        (None, {"z": ([1, 0], [0, 1, 1])}, {0: [0, 0, 1, 1]}),
        [
            None,
            {"n": None, "z": np.int8([1, 0, 0, 1, 1])},
            {1: None, 0: torch.tensor([0, 0, 1, 1])},
        ],
        ([1, 0], [0, 1, 1], [0, 0, 1, 1], [1, 1], [1, 1]),
        [1, 0, 0, 1, 1, 0, 0, 1, 1, 1, 1, 1, 1],
    ],
)
def test_a_mask_may_be_nested_or_flat(mask):
    flags = ActionLayout.of(DEEP_ACTIONS).encode_mask(mask)
    assert flags.tolist() == [1, 0, 0, 1, 1, 0, 0, 1, 1, 1, 1, 1, 1]


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        ({"gears": [1, 1, 1]}, r"entry for 'gears', but .* are \['gear', 'arm.0'\]"),
        ({"push": [1]}, "entry for 'push'.*A Box takes None"),
        ({"gear": [1, 1], "arm": ([1, 1, 1],)}, "of 'gear' has 2 entries, but there are 3"),
        ([1] * 6, "has 6 entries, but there are 5"),
    ],
)
def test_a_mask_that_does_not_fit_is_refused_by_its_part(mask, message):
    with pytest.raises(ConfigError, match=message):
        THREE_PARTS.encode_mask(mask)


def test_an_observed_mask_is_matched_to_the_action_by_its_keys():
    flags = partial(Box, 0, 1, dtype=np.int8)
    seen = Dict(action_mask=Dict([("c", flags((2,))), ("a", flags((3,)))]))
    actions = Dict(a=Discrete(3), b=Discrete(2), c=Discrete(2))
    model = small("PPO", partial(Sampled, seen, actions))
    masks = {"a": np.eye(3, dtype=np.int8)[[2, 0]], "c": np.eye(2, dtype=np.int8)}
    for chosen in (model.act({"action_mask": masks}), model({"action_mask": masks})):
        assert (chosen["a"].tolist(), chosen["c"].tolist()) == ([2, 0], [0, 1])


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("REINFORCE", {"baseline": "optimal", "normalize_advantages": False}),
        ("A2C", {"squash_mean": True}),
        ("NPG", {"fisher": "kfac"}),
        ("TRPO", {}),
        ("PPO", LSTM | {"kl_coef": 0.1, "entropy_coef": 0.01}),
        slow("A2C", GRU),
        slow("PPO", {"compile": True}),
    ],
)
@pytest.mark.filterwarnings("error:compile=True", "error:.*cannot be restored")
@pytest.mark.wide(one_in=3)
def test_a_policy_gradient_obeys_masks_and_resumes_exactly(name, arguments):
    make = partial(small, name, MARKET, env_kwargs={"masks": "info"}, **arguments)
    whole = fit(make(total_timesteps=128), callbacks=[SaveAt(50)])
    assert_same_weights(whole, fit(make(total_timesteps=128), "middle.ckpt"))
    before, after = (x.network.actor.head.weight for x in (make(), whole))
    assert (before != after).any(1).all()


def vector(kind, masks, mode="NextStep"):
    return getattr(gym.vector, kind)([partial(Market, masks)] * 2, autoreset_mode=mode)


@pytest.mark.parametrize(
    ("env", "arguments"),
    [
        (partial(Market, "flat"), {}),
        (partial(Market, "method"), {}),
        (partial(Market, "observation"), {}),
        (partial(Market, "info"), {"subprocess_envs": True}),
        (partial(vector, "SyncVectorEnv", "info"), {}),
        slow(partial(vector, "SyncVectorEnv", "method"), {}),
        slow(partial(vector, "SyncVectorEnv", "observation"), {}),
        slow(partial(vector, "AsyncVectorEnv", "info"), {}),
        slow(partial(vector, "AsyncVectorEnv", "method"), {}),
    ],
)
@pytest.mark.filterwarnings("error:.*cannot be restored")
@pytest.mark.wide(one_in=3)
def test_every_source_of_envs_and_masks_gives_the_same_run(env, arguments):
    make = partial(small, "PPO", total_timesteps=64, actor_keys=["x", "best"], critic_keys=["x"])
    whole = fit(make(env, **arguments), callbacks=[SaveAt(32)])
    assert_same_weights(whole, fit(make(partial(Market, "info"))))
    assert_same_weights(whole, fit(make(env, **arguments), "middle.ckpt"))


def test_a_same_step_vector_env_has_nested_masks_in_its_final_info():
    model = fit(small("PPO", partial(vector, "SyncVectorEnv", "info", "SameStep")))
    assert model.timesteps == 256


@pytest.mark.parametrize("arguments", [{"agent_ids": True}, slow({"subprocess_envs": True})])
@pytest.mark.filterwarnings("error:.*cannot be restored")
def test_several_agents_have_nested_actions_and_sets(arguments):
    make = partial(small, "PPO", Bazaar(), max_set_size=2, eval_episodes=2, **arguments)
    whole = fit(make(), callbacks=[SaveAt(100)])
    assert_same_weights(whole, fit(make(), "middle.ckpt"))
    assert lit_drl.match(Market.rule, whole, Bazaar, games=4).wins == 4


def test_acting_singly_in_batches_and_through_forward_agree():
    model, envs = fit(small("PPO", partial(Market, "info"))), vector("SyncVectorEnv", "info")
    observations, info = envs.reset(seed=0)
    batch = model.act(observations, action_mask=info["action_mask"])
    assert batch in envs.action_space
    stalls = info["action_mask"]["stall"]
    tensors = model(observations, {"stall": torch.tensor(stalls), "amount": None})
    for env in range(2):
        one = {key: values[env] for key, values in observations.items()}
        action = model.player().act(one, {"stall": stalls[env]})
        assert type(action["stall"]) is int
        for key, value in action.items():
            assert batch[key][env] == pytest.approx(value) == tensors[key][env].numpy(force=True)
    for stall in range(3):
        only = {"stall": np.arange(3) == stall}
        assert model.act(one, deterministic=False, action_mask=only)["stall"] == 5 + stall
        probabilities = model.action_probabilities(one, only)
        assert probabilities["amount"] is None
        assert probabilities["stall"].tolist() == only["stall"].tolist()


def test_the_bounds_penalty_and_squashing_reach_only_the_boxes():
    free, squashed = (small("PPO", Market, squash_mean=flag) for flag in (False, True))
    for model, mean, penalty in ((free, 3, 4), (squashed, math.tanh(3), 0)):
        with torch.no_grad():
            model.network.actor.head.weight.zero_()
            model.network.actor.head.bias.copy_(torch.tensor([0, 0, 9, 3]))
        own = model.network.policy(model.encode(Market.show(0, 0)))
        assert own.parameters[0].tolist() == pytest.approx([0, 0, 9, mean, 0])
        assert model.policy_bonus(own).item() == pytest.approx(-penalty)


def test_memory_holds_the_previous_choice_and_the_clipped_amount():
    model = small("PPO", Market, memory="gru", memory_size=4, memory_inputs=["action"])
    with torch.no_grad():
        model.network.actor.head.bias.copy_(torch.tensor([0, 9, 0, -3]))
    (player := model.player()).act(Market.show(0, 0))
    assert player.memory[0, -4:].tolist() == [0, 1, 0, -1]


def test_a_function_and_random_play_are_evaluated():
    assert lit_drl.evaluate(Market.rule, env=Market).mean == pytest.approx(300)
    assert lit_drl.evaluate("random", 30, env=partial(Market, "method")).mean < 100
    for action, message in (
        ({"stall": 5}, "has no part 'amount'. The env takes .amount: continuous"),
        ({"stall": 0, "amount": [200]}, "from 5 to 7. That was its part 'stall'"),
    ):
        with pytest.raises(ConfigError, match=message):
            lit_drl.evaluate(lambda _, action=action: action, env=Market)


FAST = {"lr": {"start": 0.03, "end": 0}}


@pytest.mark.parametrize(
    ("name", "budget", "arguments"),
    [
        ("PPO", 6000, FAST | {"rollout_length": 32, "batch_size": 128, "update_epochs": 4}),
        slow("A2C", 16_000, FAST),
        slow("NPG", 12_000, {"rollout_length": 32, "max_kl": 0.03, "fisher": "kfac"}),
        slow("TRPO", 12_000, {"rollout_length": 32, "max_kl": 0.03}),
        slow("REINFORCE", 30_000, {"lr": {"start": 0.01, "end": 0}, "num_envs": 32}),
    ],
)
def test_a_policy_gradient_learns_the_choice_the_amount_and_the_value(name, budget, arguments):
    usual = {"gamma": 0, "seed": 0, "hidden_sizes": [16], "eval_episodes": 0}
    model = fit(getattr(lit_drl, name)(Market, total_timesteps=budget, **usual | arguments))
    for x, best in ((-0.6, 0), (0, 2), (0.6, 1)):
        action = model.act(Market.show(x, best))
        assert action == {"stall": 5 + best, "amount": pytest.approx([300 + 150 * x], abs=15)}
    if name != "REINFORCE":
        sampled = lit_drl.evaluate(model, 50, deterministic=False).mean / 3
        values = [model.value(Market.show(x, 1)).item() for x in np.linspace(-1, 1, 9)]
        assert np.mean(values) == pytest.approx(sampled, abs=5)


def test_sac_values_a_nested_action_in_the_envs_units():
    model, x = fit(small("SAC", Valves, total_timesteps=64)), np.float32([0.6])
    scaled = model.critics(model.encode(x), torch.tensor([[-0.2, 1, 0.5]])).mean()
    expected = (scaled * model.reward_moments.deviation).item()
    assert model.q_value(x, (4e-4, {"heat": [10, 975]})).item() == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", CONTINUOUS)
def test_sac_and_its_kin_learn_the_values_of_nested_boxes(name):
    budget = {"total_timesteps": 2400, "eval_episodes": 0, "hidden_sizes": [64, 64]}
    model = fit(getattr(lit_drl, name)(Valves, seed=0, batch_size=64, **budget))
    x = np.float32([0.6])
    assert Valves.reward(x, model.act(x)) > 48
    for action in (model.act(x), (4e-4, {"heat": [-20, 960]})):
        assert model.q_value(x, action).item() == pytest.approx(Valves.reward(x, action), abs=3)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*POLICY_GRADIENT, *CONTINUOUS])
def test_mixed_precision(name):
    env = Valves if name in CONTINUOUS else partial(Sampled, Box(-1, 1, (2,)), DEEP_ACTIONS)
    assert fit(small(name, env, eval_episodes=1), precision="bf16-mixed").updates


def test_what_an_algorithm_cannot_take_is_refused():
    choices = partial(Sampled, Discrete(2), Tuple([Discrete(2), MultiDiscrete([2, 2])]))
    for name in ("QLearning", *VALUE_BASED):
        with pytest.raises(ConfigError, match=r"needs Discrete actions.* multi-discrete .*PPO"):
            small(name, choices)
    for name in ("DQN", *CONTINUOUS):
        with pytest.raises(ConfigError, match=r"has mixed ones\. Use REINFORCE"):
            small(name, Market)
    with pytest.raises(ConfigError, match="No algorithm takes the action space Text"):
        small("PPO", partial(Sampled, Discrete(2), Dict(say=Text(3))))


def test_a_part_that_allows_nothing_is_refused():
    class Closed(Market):
        def mask(self):
            return {"stall": np.zeros(3)}

    with pytest.raises(TrainingError, match="allows no action"):
        fit(small("PPO", partial(Closed, "info")))


def test_a_checkpoint_acts_without_its_env_and_refuses_other_keys():
    model = fit(small("PPO", MARKET), callbacks=[SaveAt(256)])
    observation = Market.show(0.5, 1)
    assert lit_drl.load("middle.ckpt").act(observation) == model.act(observation)
    renamed = Dict([("litres", Box(100, 500, (1,))), ("stall", Discrete(3, start=5))])
    with pytest.raises(CheckpointError, match=r"amount: continuous.*litres: continuous"):
        lit_drl.load("middle.ckpt", env=partial(Sampled, Market().observation_space, renamed))
