"""Sequence observations: neither order nor padding matters, and a longer one is never cut."""

import sys
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Sequence, Tuple
from lightning.pytorch.callbacks import LambdaCallback
from torch import nn

import lit_drl
from lit_drl.envs.checks.faults import EnvWarning
from lit_drl.errors import CheckpointError, ConfigError, TrainingError
from lit_drl.networks.inputs import Inputs, Preprocessing
from lit_drl.networks.normalization import Standardizer
from lit_drl.networks.sets import SetEncoder
from lit_drl.spaces.nesting import leaves
from lit_drl.spaces.observations import ObservationLayout
from tests.helpers import CONTINUOUS, DEEP, GRU, SaveAt, assert_same_weights, fit, small
from tests.nested_envs import MAX_SET_SIZE, Courier, Parcels, Sampled, sample_set

PARCELS = "tests.nested_envs:Parcels-v0"
THREE = Parcels().show([0.6, 1.0, 1.4], [2, 1, 2])
ITEMS = [
    Box(-1, 1, (2,)),
    Box(0, 255, (8, 8), np.uint8),
    Discrete(3, start=-1),
    Tuple([MultiDiscrete([2, 3]), Box(5, 6, ()), MultiBinary(2)]),
    Dict(kind=Discrete(2), at=Dict(x=Box(-1, 1, (1,), np.float64))),
]
slow = partial(pytest.param, marks=pytest.mark.slow)


def padded(observation, slots, filler=0.0):
    """As `forward` and the exports take it."""
    parcels = observation["parcels"]
    grams, due = torch.full((1, slots, 1), filler), torch.full((1, slots), -7)
    for at, parcel in enumerate(parcels):
        grams[0, at], due[0, at] = float(parcel["grams"][0]), int(parcel["due"])
    own = {"items": {"grams": grams, "due": due}, "count": torch.tensor([len(parcels)])}
    return {"parcels": own, "hour": torch.tensor(observation["hour"])[None]}


def numbers_in(nest):
    return [number for leaf in leaves(nest).values() for number in np.ravel(leaf)]


def test_pooling_gives_the_mean_the_maximum_and_the_count():
    encoder = SetEncoder(arrays=1, item_features=2)
    for layer in encoder.layers:
        nn.init.eye_(layer.weight)
        nn.init.ones_(layer.bias)
    items = torch.tensor([[1.0, -5], [4, 0], [90, 90]]).expand(2, -1, -1)
    is_real = torch.tensor([[True, True, False], [False] * 3])
    features = encoder(items, torch.tensor([[2.0], [0]]), is_real)
    # relu(relu(x + 1) + 1) makes the real items (3, 1) and (6, 2).
    assert features[:, [0, 1, 64, 65, 128]].tolist() == [[4.5, 1.5, 6, 2, 2], [0] * 5]


def test_the_statistics_count_real_items_only_and_are_shared_by_all_slots():
    layout = ObservationLayout.of(Sequence(Box(0, 1e4, (1,))), max_set_size=4)
    inputs = Inputs(layout, Preprocessing(normalize=True))
    for sets in ([(), ()], [(1001, 1003, 1005), (), (1007,)]):
        inputs.update_statistics(batch := torch.from_numpy(layout.encode(sets)), lambda x: x)
    items, count = inputs.normalizers()
    assert (items.count, items.mean.tolist(), items.variance.tolist()) == (4, [1004], [5])
    assert (count.count, count.mean.item()) == (5, pytest.approx(0.8))
    seen = inputs(batch)
    expected = torch.tensor([[-3, -1, 1, 0], [0, 0, 0, 0], [3, 0, 0, 0]]) / 5**0.5
    torch.testing.assert_close(seen["items"][..., 0], expected)
    assert torch.equal(seen["mask"], expected != 0)


def test_a_rank_without_items_takes_the_statistics_of_the_others():
    sent, full, empty = [], Standardizer((1,)), Standardizer((1,))
    full.update_if_any(torch.tensor([[7.0], [9.0]]), lambda x: sent.append(x) or x / 2)
    empty.update_if_any(torch.empty(0, 1), lambda x: (x + sent.pop(0)) / 2)
    for moments in (full, empty):
        assert (moments.count, moments.mean, moments.variance) == (2, 8, 1)


def test_neither_order_nor_padding_changes_a_value_or_an_action():
    model = fit(small("SAC", partial(Parcels, box=True), max_set_size=5), callbacks=[SaveAt(256)])
    wider = lit_drl.load("middle.ckpt", env=partial(Parcels, box=True), max_set_size=40)
    expected = model.act(THREE), model.q_value(THREE, [0.3])
    for agent in (model, wider):
        for order in ([0, 1, 2], [2, 0, 1]):
            shuffled = THREE | {"parcels": tuple(THREE["parcels"][at] for at in order)}
            found = agent.act(shuffled), agent.q_value(shuffled, [0.3])
            torch.testing.assert_close(found, expected)
        action = agent(padded(THREE, agent.max_set_size, filler=torch.nan))
        torch.testing.assert_close(action[0].numpy(force=True), expected[0])
    twice = THREE | {"parcels": THREE["parcels"] * 2}
    assert abs(wider.q_value(twice, [0.3]) - expected[1]) > 1e-4


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("NPG", {"fisher": "kfac"}),
        ("REINFORCE", {"baseline": "optimal", "normalize_advantages": False}),
        slow("DQN", {}),
    ],
)
def test_padding_does_not_change_what_is_learnt(name, arguments):
    make = partial(small, name, Parcels, total_timesteps=32, optimizer="sgd", **arguments)
    tight, wide = (fit(make(max_set_size=size)).state_dict() for size in (5, 30))
    torch.testing.assert_close(tight, wide, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("DQN", {"prioritized": True}),
        ("PPO", GRU | {"subprocess_envs": True}),
        *(slow(name, {}) for name in DEEP),
        *(slow(name, {"compile": True}) for name in ("DQN", "PPO")),
    ],
)
@pytest.mark.filterwarnings("error:compile=True", "error:.*cannot be restored")
def test_every_deep_module_resumes_exactly(name, arguments):
    space = Tuple([Sequence(ITEMS[4]), Discrete(2), Sequence(ITEMS[0], stack=True)])
    env = partial(Sampled, space, Box(-1, 1, (1,)) if name in CONTINUOUS else Discrete(2))
    make = partial(small, name, env, max_set_size=MAX_SET_SIZE, total_timesteps=96, **arguments)
    whole = fit(make(), callbacks=[SaveAt(40)])
    assert_same_weights(whole, fit(make(), "middle.ckpt"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["DQN", "PPO", "SAC", "TRPO"])
def test_mixed_precision(name):
    model = small(name, partial(Parcels, box=name == "SAC"), max_set_size=5, eval_episodes=1)
    assert fit(model, precision="bf16-mixed").updates


@pytest.mark.slow
@pytest.mark.parametrize("env", [Parcels, Courier])
def test_two_ranks_share_their_statistics_and_weights(env, monkeypatch):
    def compare(trainer, model):
        first, second = model.ranks.gather(model.state_dict())
        assert_same_weights(first, second)

    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    # With one env of at most one item, a rank often has none.
    model = small("A2C", partial(env, most=1), max_set_size=3, num_envs=1, rollout_length=2, **GRU)
    fit(model, strategy="ddp_fork", devices=2, callbacks=[LambdaCallback(on_train_end=compare)])
    items = model.network.inputs.normalizers()[0]
    assert items.mean.item() == pytest.approx(1e6, rel=0.1)


@pytest.mark.parametrize("stack", [False, True])
@pytest.mark.parametrize("item", ITEMS, ids=lambda item: type(item).__name__)
def test_act_tells_one_set_from_a_batch_and_loses_no_item(item, stack):
    space = Sequence(item, stack=stack, seed=0)
    env = partial(Sampled, space, Box(-1, 1, (2,)))
    model = small("PPO", env, max_set_size=MAX_SET_SIZE)
    sets = [sample_set(space, size) for size in (0, 1, 2, 2, 1, MAX_SET_SIZE)]
    singly = np.array([model.act(each) for each in sets])
    assert singly.shape == (6, 2)
    for rows in ([0], [0, 0], [1, 4], [2, 3], range(6)):
        batch = model.act(tuple(sets[row] for row in rows))
        np.testing.assert_allclose(batch, singly[list(rows)], atol=1e-6)
    layout = model.spaces.observation
    for given, restored in zip(sets, layout.as_from_env(layout.encode(sets)), strict=True):
        np.testing.assert_allclose(numbers_in(restored), numbers_in(given), atol=1e-6)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_a_vector_env_gives_each_envs_own_set(mode):
    def env():
        return gym.vector.SyncVectorEnv([Parcels] * 3, autoreset_mode=mode)

    def rule(observation):
        due = [x["grams"][0] for x in observation["parcels"] if x["due"] == 2]
        return int(sum(due) > 1e6)

    assert fit(small("DQN", env, num_envs=3, max_set_size=5)).updates
    returns = lit_drl.evaluate(rule, 30, env=env, max_set_size=5).returns
    assert min(returns) >= 0
    assert max(returns) > 1.01


def test_dqn_learns_the_true_values_of_sets():
    budget = {"total_timesteps": 3000, "eval_episodes": 0, "epsilon": 1.0}
    env = partial(Parcels, stack=True)
    model = fit(lit_drl.DQN(env, max_set_size=8, seed=0, **budget))
    for parcels in ([[], []], [[1.2], [2]], [[1.2] * 3, [2] * 3], [[0.7, 1.3, 1, 1], [2, 1, 1, 2]]):
        values = model.q_values(env().show(*parcels)).tolist()
        assert values == pytest.approx(Parcels.values(*parcels), abs=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["PPO", "SAC"])
def test_an_actor_learns_to_decide_by_a_sum_over_the_items(name):
    env = partial(Parcels, box=name == "SAC")
    budget = 4000 if name == "SAC" else 20_000
    model = fit(getattr(lit_drl, name)(env, max_set_size=8, total_timesteps=budget, seed=0))
    for due, ships in (([2, 2, 2], 1), ([1, 1, 2], 0), ([], 0), ([2, 2, 2, 2, 1], 1)):
        assert model.act(env().show([1.0] * len(due), due)) == pytest.approx(ships, abs=0.3)


def test_a_longer_set_is_refused_until_max_set_size_is_raised():
    too_long = r"parcels has \d items.*, but max_set_size is 2\. Raise"
    with pytest.raises((ConfigError, TrainingError), match=too_long):
        fit(small("PPO", PARCELS, max_set_size=2))
    make = partial(small, "PPO", PARCELS, env_kwargs={"most": 2})
    model = fit(make(max_set_size=2), callbacks=[SaveAt(128), SaveAt(256, "last.ckpt")])
    with pytest.raises(ConfigError, match=too_long):
        model.act(THREE)
    batch = padded(Parcels().show([1, 1], [1, 1]), 2)
    batch["parcels"]["count"] += 1
    with pytest.raises(ConfigError, match=too_long):
        model(batch)
    with pytest.raises(CheckpointError, match="A resume cannot change max_set_size"):
        fit(make(max_set_size=5), "middle.ckpt")
    loaded = lit_drl.load("last.ckpt", max_set_size=5)
    tuned = small("PPO", PARCELS, init_from="last.ckpt", max_set_size=5)
    assert loaded.value(THREE) == tuned.value(THREE)
    assert fit(tuned).timesteps == 256


@pytest.mark.parametrize(
    ("name", "env", "arguments", "message"),
    [
        ("PPO", Parcels, {}, "observation 'parcels' is a Sequence, which needs max_set_size"),
        ("PPO", Parcels, {"max_set_size": 0}, "max_set_size must be"),
        ("PPO", None, {"max_set_size": 4}, "max_set_size is for Sequence observations"),
        ("QLearning", Parcels, {}, "QLearning needs discrete observations"),
        ("PPO", Parcels, {"max_set_size": 5, "actor_keys": ["parcels.items"]}, "is read whole"),
        (
            "PPO",
            partial(Sampled, Sequence(Sequence(Discrete(2))), Discrete(2)),
            {"max_set_size": 5},
            "a Sequence within a Sequence",
        ),
    ],
)
def test_what_cannot_work_is_refused(name, env, arguments, message):
    with pytest.raises(ConfigError, match=message):
        small(name, env, **arguments)


@pytest.mark.parametrize(
    ("parcels", "message"),
    [
        (None, "parcels is None. Give a tuple of items"),
        (({"grams": [1e6]},), "parcels has an item without 'due'"),
        ({"grams": [[1e6]] * 2, "due": [1]}, "arrays that each have a row for each item"),
        (({"grams": [1e6], "due": 0},), "parcels.items.due lies outside its space"),
        (({"grams": [np.nan], "due": 1},), "parcels.items.grams is NaN"),
    ],
)
def test_a_faulty_set_is_named(parcels, message):
    with pytest.raises(ConfigError, match=message):
        small("PPO", Parcels, max_set_size=5).act(THREE | {"parcels": parcels})


@pytest.mark.filterwarnings("error::lit_drl.envs.checks.faults.EnvWarning")
def test_an_item_out_of_bounds_gets_a_warning_and_padding_none():
    class Heavy(Parcels):
        def show(self, tonnes, due):
            return super().show(np.full(len(due), 2.0), due)

    fit(small("PPO", Parcels, max_set_size=8))
    with pytest.warns(EnvWarning, match=r"grams holds 2e\+06 .* declares 500000 to 1.5e\+06"):
        fit(small("PPO", Heavy, max_set_size=8))


def test_your_own_encoder_gets_the_items_and_their_mask():
    class Total(nn.Module):
        def forward(self, parts):
            assert parts["parcels.mask"].shape[1:] == (5,)
            return torch.cat([parts["parcels.items.due"].sum(1), parts["parcels.count"]], 1)

    model = small("DQN", Parcels, max_set_size=5, encoder=Total(), normalize_observations=False)
    network = model.network
    assert network.body[0](network.inputs(model.encode(THREE))).tolist() == [[1, 2, 3]]


def test_only_the_critic_may_read_a_set():
    model = fit(small("PPO", Parcels, max_set_size=5, actor_keys=["hour"]))
    assert model.act({"hour": [12]}) in (0, 1)
    assert model.value(THREE) != model.value(Parcels().show([], []))
