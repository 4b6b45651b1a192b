"""From logs of small tasks, the modules and the estimate reach what is known to be right."""

from functools import partial

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box

import lit_drl
from lit_drl import OfflineDataset
from lit_drl.errors import ConfigError
from tests.helpers import GRU, fit, random_log, small
from tests.tiny_envs import Masked, Table, TimeLimitOrEnd

# Two steps forward earn 2, at the end. At each state, leaving pays 0.5 at once. So the best policy
# goes on, though under the logged policy, at gamma 0.9, going on from 0 is worth less than leaving.
CHAIN = partial(
    Table,
    {
        0: {0: [(1.0, 1, 0.0, False)], 1: [(1.0, 0, 0.5, True)]},
        1: {0: [(1.0, 2, 0.0, False)], 1: [(1.0, 0, -0.5, True)]},
        2: {0: [(1.0, 0, 2.0, True)], 1: [(1.0, 0, -1.0, True)]},
    },
)
QUICK = {"total_updates": 300, "hidden_sizes": [32], "seed": 0, "lr": {"start": 0.02, "end": 0}}
OF_VALUES = QUICK | {"gamma": 0.9, "target_tau": 0.1}
ESTIMATE = {"seeds": 2, "updates": 300}


@pytest.fixture(autouse=True)
def _a_short_clone(monkeypatch):
    monkeypatch.setattr("lit_drl.evaluation.estimate.UPDATES_OF_THE_LOGGED_POLICY", 200)


@pytest.mark.parametrize(("name", "arguments"), [("IQL", {"expectile": 0.9}), ("CQL", {})])
@pytest.mark.wide(one_in=2)
def test_the_best_policy_and_its_value_from_random_play(name, arguments):
    log = random_log(CHAIN, 400)
    model = fit(getattr(lit_drl, name)(log, **OF_VALUES | arguments))
    assert [model.act(state) for state in range(3)] == [0, 0, 0]
    estimate = lit_drl.estimate_return(model, log, **ESTIMATE)
    assert estimate.values == pytest.approx([0.9**2 * 2] * 2, abs=0.02)
    assert estimate.outside_data == 0


def test_iql_learns_the_expectiles():
    log = OfflineDataset.from_arrays(np.zeros((2, 1)), [0, 1], [-100, 300], [True, True])
    model = fit(lit_drl.IQL(log, expectile=0.75, **OF_VALUES))
    assert model.value([0.0]).item() == pytest.approx(0.75 * 300 - 0.25 * 100, abs=10)


@pytest.mark.parametrize(("name", "arguments"), [("IQL", {}), ("CQL", {"conservative_coef": 0})])
def test_a_time_limit_bootstraps_and_a_termination_does_not(name, arguments):
    model = fit(getattr(lit_drl, name)(random_log(TimeLimitOrEnd, 40), **OF_VALUES | arguments))
    value = model.value if name == "IQL" else lambda state: model.q_values(state).max()
    assert [value(state).item() for state in (0, 1)] == pytest.approx([0.9, 1], abs=0.03)


def test_cql_keeps_to_the_actions_that_the_data_has():
    """Plain Q-learning would prefer the action that it knows nothing of, at its first value, 0."""
    spaces = {"action_space": {"type": "Discrete", "n": 3}}
    log = OfflineDataset.from_arrays(np.zeros((2, 1)), [0, 1], [-1, -2], [True] * 2, **spaces)
    assert fit(lit_drl.CQL(log, **OF_VALUES)).act([0.0]) == 0
    assert fit(lit_drl.CQL(log, conservative_coef=0, **OF_VALUES)).act([0.0]) == 2


@pytest.mark.parametrize("name", ["IQL", "CQL"])
def test_the_best_allowed_action(name):
    model = fit(getattr(lit_drl, name)(random_log(Masked, 200), **OF_VALUES))
    masks = [[1, 1, 0, 0], [1, 0, 1, 0], [0, 1, 1, 0], [1, 0, 0, 1]]
    assert [model.act([0.0], action_mask=mask) for mask in masks] == [6, 7, 7, 8]
    assert model.act([0.0], deterministic=False, action_mask=[1, 0, 0, 0]) == 5


@pytest.mark.parametrize(
    ("space", "scale", "shift"),
    [
        (Box(-1, 1, (2,)), 0.5, 0),
        (Box(0, 1e4, (2,)), 2, 50),
        (Box(-np.inf, np.inf, (2,)), 1e4, 9e4),
    ],
    ids=["tidy", "far inside its bounds", "unbounded"],
)
def test_a_clone_has_the_actions_in_any_units(space, scale, shift):
    x = np.linspace(-1, 1, 200)[:, None]
    actions = np.hstack([x, 0 * x + 1]) * scale + shift  # the second never varies
    model = fit(lit_drl.BC(OfflineDataset.from_arrays(x, actions, action_space=space), **QUICK))
    np.testing.assert_allclose(model.act(x[10:-10]), actions[10:-10], atol=0.05 * scale)


def test_a_clone_has_the_probabilities_and_its_loss_is_of_held_out_episodes():
    actions = np.tile([0, 1, 1, 1], 10)
    log = OfflineDataset.from_arrays(np.zeros((40, 1)), actions, episode_ids=np.arange(40) // 4)
    model = fit(lit_drl.BC(log, **QUICK))
    assert model.action_probabilities([0.0]).tolist() == pytest.approx([0.25, 0.75], abs=0.02)
    entropy = -0.25 * np.log(0.25) - 0.75 * np.log(0.75)
    assert model.trainer.callback_metrics["val/loss"] == pytest.approx(entropy, abs=0.005)


def test_the_filter_keeps_the_best_episodes_and_none_is_both_learnt_and_held_out():
    returns = np.random.default_rng(0).permutation(20) * 1.0
    log = OfflineDataset.from_arrays(returns[:, None], np.arange(20) % 2, returns, [True] * 20)
    model = lit_drl.BC(log, best_fraction=0.5, validation_fraction=0.2)
    learnt, held_out = (
        next(storage.chunks())["observation"].flatten().tolist()
        for storage in (model.experience.storage(), model.experience.held_out())
    )
    assert len(held_out) == 2
    assert sorted(learnt + held_out) == list(range(10, 20))


def test_the_estimate_of_a_function_and_of_random_play():
    log = random_log(CHAIN, 400)
    leaves_at_once = lit_drl.estimate_return(lambda state: 1, log, 0.9, **ESTIMATE)
    assert leaves_at_once.mean == pytest.approx(0.5, abs=0.02)
    at_random = (0.5 + 0.9 * (-0.5 + 0.9 * (2 - 1) / 2) / 2) / 2
    estimate = lit_drl.estimate_return("random", log, 0.9, **ESTIMATE)
    assert estimate.mean == pytest.approx(at_random, abs=0.08)
    assert 0 < estimate.std < 0.03


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_estimate_of_an_endless_task_in_any_units(scale):
    """Two states take turns, and one pays. The log only stops."""
    states = np.arange(101) % 2
    log = OfflineDataset.from_arrays(states[:, None] * scale, states, (states + 10) * scale)
    estimate = lit_drl.estimate_return(lambda x: int(x[0] > 0), log, 0.99, **ESTIMATE)
    assert estimate.mean / scale == pytest.approx(1000 + 0.99 / (1 - 0.99**2), abs=2)


@pytest.mark.parametrize("is_box", [False, True])
def test_the_estimate_warns_where_the_policy_leaves_the_data(is_box, recwarn):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (400, 1))
    actions = x + rng.normal(0, 0.05, x.shape) if is_box else (x[:, 0] > 0) * 1
    log = OfflineDataset.from_arrays(x, actions, x[:, 0], [True] * 400)
    logged = (lambda x: x) if is_box else (lambda x: int(x[0] > 0))
    assert lit_drl.estimate_return(logged, log, seeds=1, updates=1).outside_data < 0.02
    assert not [each for each in recwarn if "guess" in str(each.message)]
    with pytest.warns(UserWarning, match="seldom or never"):
        half = lit_drl.estimate_return(lambda x: logged(abs(x)), log, seeds=1, updates=1)
    assert half.outside_data == pytest.approx(0.45, abs=0.1)


def test_the_estimate_leaves_the_module_and_torchs_generator_alone():
    model, before = small("CQL"), torch.get_rng_state()
    with torch.inference_mode():
        first = lit_drl.estimate_return(model, model.dataset, seeds=1, updates=5)
    assert first == lit_drl.estimate_return(model, model.dataset, seeds=1, updates=5)
    assert torch.equal(before, torch.get_rng_state())


def test_what_cannot_be_estimated_is_refused():
    with pytest.raises(ConfigError, match="has memory"):
        lit_drl.estimate_return(small("PPO", **GRU), random_log("CartPole-v1"))
    with pytest.raises(ConfigError, match="gamma=1"):
        lit_drl.estimate_return("random", random_log("Pendulum-v1"), 1, updates=1)
    with pytest.raises(ConfigError, match=r"lit_drl\.load"):
        lit_drl.estimate_return("last.ckpt", random_log("CartPole-v1"))
