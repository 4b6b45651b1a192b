import itertools
import math
import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from tensordict import TensorDict
from tensordict.nn import TensorDictModule
from torchrl.data import Categorical
from torchrl.modules import QValueActor
from torchrl.objectives import DQNLoss, HardUpdate

import lit_drl
from tests.helpers import VALUE_BASED, assert_same_weights, fit, small, weights_of
from tests.tiny_envs import AnySpaces, Table

SWITCHES = {"double": True, "dueling": True, "noisy": True, "prioritized": True, "n_step": 3}
FOUR_ACTIONS = partial(AnySpaces, gym.spaces.Box(-1, 1, (3,)), gym.spaces.Discrete(4))


def scrambled(name, **arguments):
    """Every network of the model with weights of its own."""
    model = small(name, FOUR_ACTIONS, **arguments)
    for weight in model.parameters():
        weight.detach().normal_(0, 0.5)
    return model


def transitions(size=8, masked=False):
    batch = {
        "observation": torch.randn(size, 3),
        "next_observation": torch.randn(size, 3),
        "action": torch.randint(4, (size,)),
        "reward": torch.randn(size),
        "discount": torch.tensor([0.0, 0.9, 0.9**2, 0.9**3]).repeat(size // 4),
        "priority": torch.rand(size) + 0.1,
    }
    return batch | ({"next_action_mask": torch.rand(size, 4).argsort(1) < 2} if masked else {})


def loss_and_extras(model, batch):
    batch = {key: x for key, x in batch.items() if key != "priority" or model.prioritized}
    (noise,) = model._noises(1, (model.minibatches_per_update, 3), model.rng)
    return model.loss(batch if noise is None else batch | {"noise": noise}, model.scalars())


def loss_of(model, batch):
    return loss_and_extras(model, batch)[0]


def loop_over(model, batch, learner, chooser, evaluator):
    """Each transition's loss and priority, in plain Python."""
    results, kind, is_huber = [], type(model).__name__, model.hparams.get("loss") == "huber"
    for i in range(len(batch["action"])):
        reward, discount = float(batch["reward"][i]), float(batch["discount"][i])
        output = learner(batch["observation"][i, None])[0, batch["action"][i]].detach().double()
        choices, judged = (
            net(batch["next_observation"][i, None])[0].detach().double()
            for net in (chooser, evaluator)
        )
        if kind == "C51":
            atoms = np.linspace(-20, 20, 11)
            choices = choices.softmax(-1) @ torch.tensor(atoms)
        elif kind == "QRDQN":
            choices = choices.mean(-1)
        allowed = [
            a
            for a in range(4)
            if "next_action_mask" not in batch or batch["next_action_mask"][i, a]
        ]
        best = judged[max(allowed, key=choices.__getitem__)]
        if kind == "C51":
            shifted = list(
                zip(
                    np.clip(reward + discount * atoms, -20, 20),
                    best.softmax(0).tolist(),
                    strict=True,
                )
            )
            target = [
                sum(p * max(0, 1 - abs(value - z) / 4) for value, p in shifted) for z in atoms
            ]
            loss = priority = sum(
                t * math.log(t / p)
                for t, p in zip(target, output.softmax(0).tolist(), strict=True)
                if t
            )
        elif kind == "QRDQN":
            pairs = itertools.product(enumerate(output.tolist()), best.tolist())
            errors = [((j + 0.5) / 3, reward + discount * y - q) for (j, q), y in pairs]
            loss = priority = (
                sum(abs(tau - (u < 0)) * (huber(u) if is_huber else abs(u)) for tau, u in errors)
                / 3
            )
        else:
            priority = abs(float(reward + discount * best - output))
            loss = huber(priority) if is_huber else priority**2
        results.append((loss, priority))
    return np.array(results).T


def huber(u):
    return u**2 / 2 if abs(u) <= 1 else abs(u) - 0.5


LOSSES = [
    ("DQN", {"loss": "huber"}),
    ("DQN", {"loss": "squared"}),
    ("C51", {}),
    ("QRDQN", {"loss": "huber", "num_quantiles": 3}),
    ("QRDQN", {"loss": "pinball", "num_quantiles": 3}),
]


@given(
    st.sampled_from(LOSSES),
    st.sampled_from(["plain", "double", "no target"]),
    st.booleans(),
    st.booleans(),
    st.integers(0, 99),
)
def test_loss_weights_and_priorities_agree_with_a_loop(case, mode, masked, dueling, seed):
    torch.manual_seed(seed)
    name, arguments = case
    arguments = (
        arguments
        | {"plain": {}, "double": {"double": True}, "no target": {"target_update_interval": None}}[
            mode
        ]
    )
    model = scrambled(name, prioritized=True, priority_beta=0.7, dueling=dueling, **arguments)
    batch, online = transitions(masked=masked), model.network
    evaluator = online if mode == "no target" else model.target
    losses, priorities = loop_over(
        model, batch, online, online if mode == "double" else evaluator, evaluator
    )
    weights = batch["priority"].numpy() ** -0.7
    assert loss_of(model, batch).item() == pytest.approx(
        (losses * weights / weights.max()).mean(), rel=1e-4
    )
    np.testing.assert_allclose(
        loss_and_extras(model, batch)[1]["_priority"], priorities, rtol=1e-3, atol=1e-5
    )


def test_each_twin_evaluates_what_the_other_chooses():
    model, batch = scrambled("TwinDQN"), transitions(16)
    first, second = (
        {key: x[half] for key, x in batch.items()} for half in (slice(8), slice(8, 16))
    )
    own, _ = loop_over(model, first, model.network, model.twin_target, model.target)
    twin, _ = loop_over(model, second, model.twin, model.target, model.twin_target)
    assert loss_of(model, batch).item() == pytest.approx(own.mean() + twin.mean(), rel=1e-5)


@pytest.mark.parametrize("double", [False, True])
def test_the_loss_agrees_with_torchrl(double):
    model, batch = scrambled("DQN", loss="squared", double=double), transitions()
    terminated = (batch["discount"] == 0)[:, None]
    batch["discount"] = 0.9 * ~terminated[:, 0]
    expected = loss_of(model, batch).item()
    online = weights_of(model.network)
    model.network.load_state_dict(model.target.state_dict())
    actor = QValueActor(
        TensorDictModule(model.network, ["observation"], ["action_value"]), spec=Categorical(4)
    )
    theirs = DQNLoss(actor, double_dqn=double, action_space="categorical")  # copies its target now
    theirs.make_value_estimator(gamma=0.9)
    HardUpdate(theirs)
    for weight, values in zip(
        model.network.parameters(),
        online.split([w.numel() for w in model.network.parameters()]),
        strict=True,
    ):
        weight.detach().copy_(values.view_as(weight))
    after = {
        "observation": batch["next_observation"],
        "reward": batch["reward"][:, None],
        "done": terminated,
        "terminated": terminated,
    }
    steps = TensorDict(
        {"observation": batch["observation"], "action": batch["action"], "next": after}, [8]
    )
    assert theirs(steps)["loss"].item() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("name", ["DQN", "C51", "QRDQN", "TwinDQN"])
@pytest.mark.wide(one_in=3)
def test_every_combination_of_switches_trains_and_no_two_alike(name):
    switches = [switch for switch in SWITCHES if (name, switch) != ("TwinDQN", "double")]
    outcomes = set()
    for chosen in itertools.product([False, True], repeat=len(switches)):
        arguments = {switch: SWITCHES[switch] for switch in itertools.compress(switches, chosen)}
        if name in ("DQN", "TwinDQN"):  # past 1, the Huber gradient would not tell targets apart
            arguments["loss"] = "squared"
        # The target never moves, so that it comes to disagree with the online network.
        model = small(
            name, "Taxi-v4", total_timesteps=64, lr=0.05, target_update_interval=99, **arguments
        )
        weights = weights_of(fit(model).network)
        assert weights.isfinite().all()
        outcomes.add(weights.numpy().tobytes())
    assert len(outcomes) == 2 ** len(switches)


def test_rainbow_is_c51_with_everything_on_and_each_part_comes_off():
    assert_same_weights(fit(small("Rainbow")), fit(small("C51", **SWITCHES | {"n_step": 5})))
    off = dict.fromkeys(SWITCHES, False) | {"n_step": 1}
    assert_same_weights(fit(small("Rainbow", **off)), fit(small("C51", n_step=1)))


@pytest.mark.parametrize("name", VALUE_BASED)
def test_every_sigma_gets_a_gradient(name):
    model = scrambled(name, noisy=True, dueling=True)
    loss_of(model, transitions(8 * model.minibatches_per_update)).backward()
    sigmas = [w for key, w in model.named_parameters() if "sigma" in key and w.requires_grad]
    assert len(sigmas) == 6 * model.minibatches_per_update
    assert all(sigma.grad.abs().sum() > 0 for sigma in sigmas)


@pytest.mark.parametrize("double", [False, True])
def test_noise_is_fresh_for_each_use_and_absent_at_test_time(double):
    model, draws = scrambled("DQN", noisy=True, double=double, learning_starts=0), []
    for network in (model.network, model.target):
        network.body[1].register_forward_hook(lambda layer, *_: draws.append(layer.normal))
    loss_of(model, transitions())
    model.explore(torch.zeros(1, 3), None)
    assert len({noise.numpy().tobytes() for noise in draws}) == 4  # evaluate, select, learn, act
    model.act(np.zeros(3))
    assert draws[-1] is None


@pytest.mark.parametrize(("interval", "tau"), [(3, 1.0), (1, 0.1), (2, 0.5)])
def test_the_target_follows_at_its_interval(interval, tau):
    model = small("DQN", target_update_interval=interval, target_tau=tau)
    expected, update = weights_of(model.target), model.update

    def update_and_follow(loss):
        torch.testing.assert_close(weights_of(model.target), expected)
        update(loss)
        if model.updates % interval == 0:
            expected.copy_((1 - tau) * expected + tau * weights_of(model.network))

    model.update = update_and_follow
    assert fit(model).updates > 3 * interval


def test_the_interaction_to_training_trade_off():
    model = fit(
        small("DQN", num_envs=8, rollout_length=1, updates_per_rollout=2, learning_starts=64)
    )
    assert (model.timesteps, model.updates, model.trainer.global_step) == (256, 50, 50)


@pytest.mark.parametrize("epsilon", [0.0, 0.4, 1.0])
def test_epsilon_is_the_chance_of_a_random_action(epsilon):
    model, observations = (
        scrambled("DQN", epsilon=epsilon, learning_starts=0),
        torch.zeros(20_000, 3),
    )
    other = model.explore(observations, None)["action"] != model.act(np.zeros(3))
    assert other.float().mean() == pytest.approx(epsilon * 3 / 4, abs=0.015)


def test_priorities_reach_the_replay_and_diagnostics_the_trainer():
    model = fit(small("Rainbow"))
    leaves = model.loader.sampler.tree.leaves
    assert len(np.unique(leaves)) > 50
    metrics = model.trainer.callback_metrics
    assert {
        "loss/total",
        "q/mean",
        "train/epsilon",
        "noise/magnitude",
        "replay/median_weight",
    } <= metrics.keys()
    assert 0 < metrics["replay/median_weight"] < 1


@pytest.mark.parametrize(
    ("env", "support"),
    [("CartPole-v1", (0, 100)), ("Acrobot-v1", (-100, 0)), ("ALE/Pong-v5", (-10, 10))],
)
def test_the_default_support_suits_the_task(env, support):
    model = lit_drl.C51(env)
    assert (model.v_min, model.v_max) == pytest.approx(support, abs=3)


@pytest.mark.parametrize(("v_max", "warns"), [(2, True), (10, False)])
def test_c51_warns_once_when_returns_pile_up_at_the_edge(v_max, warns):
    model = small("C51", gamma=0.9, v_min=0, v_max=v_max, lr=0.01, total_timesteps=600)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(model)
    assert sum("pile up" in str(warning.message) for warning in caught) == warns


@pytest.mark.parametrize(("sign", "edge"), [(1, "v_max at least 1"), (-1, "v_min at most -1")])
@pytest.mark.wide(one_in=2)
def test_c51_names_a_rare_reward_that_its_guessed_support_leaves_out(sign, edge):
    """Quit for nothing, or pay a little at each step of a walk that chance seldom finishes."""
    walk = {
        cell: {0: [(1.0, 0, 0.0, True)], 1: [(1.0, cell + 1, -0.01 * sign, False)]}
        for cell in range(12)
    }
    walk[11][1] = [(1.0, 0, 1.0 * sign, True)]
    arguments = {"v_min": None, "v_max": None, "num_envs": 32, "rollout_length": 32, "epsilon": 1.0}
    model = small(
        "C51", partial(Table, walk), total_timesteps=40_000, buffer_size=1024, **arguments
    )
    assert max(model.v_max, -model.v_min) < 1
    with pytest.warns(UserWarning, match=f"Start again with {edge}") as caught:
        fit(model)
    assert sum("met a reward" in str(warning.message) for warning in caught) == 1


def test_c51_says_nothing_of_rewards_that_returns_within_its_support_are_made_of():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*met a reward")
        assert fit(small("C51", v_min=5, v_max=100)).updates


class FarOffCue(gym.Env):
    observation_space = gym.spaces.Box(0, 2000, (1,))
    action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.answer = int(self.np_random.integers(2))
        return np.float32([1000 + self.answer]), {}

    def step(self, action):
        return np.float32([1000]), float(action == self.answer), True, False, {}


@pytest.mark.parametrize("name", VALUE_BASED)
@pytest.mark.wide(one_in=3)
def test_normalised_observations_show_a_cue_that_is_lost_without(name):
    def trained(flag):
        arguments = {"lr": 0.02, "total_timesteps": 1200, "epsilon": 1.0, "num_envs": 4}
        return fit(small(name, FarOffCue, normalize_observations=flag, **arguments))

    model = trained(True)
    for network in (each for each in model.children() if each is not model.reward_moments):
        moments = network.inputs.parts[0].moments
        assert (moments.mean.item(), moments.variance.item()) == pytest.approx(
            (1000.5, 0.25), abs=0.05
        )
    assert lit_drl.evaluate(model, 20).mean == 1 > lit_drl.evaluate(trained(False), 20).mean
