"""What reaches a loss is each agent's own transition, once, and nothing else."""

from itertools import product

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import lit_drl
from tests.agents.games import Duel, Leavers, Ledger, ParallelCrowd, TurnCrowd, one_hot
from tests.helpers import CONTINUOUS, DEEP, GRU, UNNORMALISED, Batches, fit, small, with_methods

CROWDS = {
    "kind": st.sampled_from([ParallelCrowd, TurnCrowd]),
    "size": st.integers(1, 4),
    "churn": st.sampled_from([0, 0.1, 0.4]),
    "num_envs": st.integers(1, 3),
    "seed": st.integers(0, 1000),
}


def in_a_crowd(name, kind, size, churn, **arguments):
    ledger = Ledger()
    model = small(name, lambda: kind(ledger, size, churn), **UNNORMALISED, **arguments)
    ledger.__init__()  # the constructor has had a look at the env
    fit(model, callbacks=[batches := Batches()])
    return model, ledger, batches.seen


def turns_of(batch, key="observation"):
    return batch[key].flatten().long().tolist()


@settings(max_examples=20)
@given(name=st.sampled_from(["A2C", "REINFORCE"]), length=st.integers(2, 6), **CROWDS)
def test_a_rollout_has_every_step_once_as_it_happened(name, length, **arguments):
    arguments |= {"rollout_length": length} if name == "A2C" else {"episodes_per_env": 2}
    model, ledger, batches = in_a_crowd(name, total_timesteps=100, **arguments)
    learnt = []
    for batch in batches:
        columns = [batch[key].flatten().tolist() for key in ("action", "reward", "terminated")]
        turns, following = turns_of(batch), turns_of(batch, "next_observation")
        for turn, after, action, reward, terminated in zip(turns, following, *columns, strict=True):
            assert action == ledger.actions[turn]
            assert (after, reward, terminated) == ledger.outcomes[turn][:3]
        # An advantage runs on along a row until `done`, so that must be the agent's next step.
        runs_on = ~batch["done"][:, :-1]
        assert (batch["next_observation"][:, :-1] == batch["observation"][:, 1:])[runs_on].all()
        has_ended = torch.tensor([any(ledger.outcomes[turn][2:]) for turn in turns])
        assert batch["done"].flatten()[has_ended].all()
        assert name == "A2C" or torch.equal(batch["done"].flatten(), has_ended)
        learnt += turns
    assert len(learnt) == model.timesteps
    waiting = model.loader.of_agents.state_dict()["closed"]
    assert sorted(learnt + (turns_of(waiting) if waiting else [])) == sorted(ledger.outcomes)


@settings(max_examples=8)
@given(n_step=st.integers(1, 4), **CROWDS)
def test_an_n_step_return_follows_one_agent_through_a_buffer_that_wraps(n_step, **arguments):
    model, ledger, _ = in_a_crowd(
        "DQN", n_step=n_step, gamma=0.5, buffer_size=60, total_timesteps=140, **arguments
    )
    storage = model.loader.storage
    ready = storage.ready_rows()
    stored = set(turns_of(storage.get(storage.indices(ready.start, storage.rows_written))))
    batch = storage.get(storage.indices(ready.start, ready.stop))
    columns = turns_of(batch, "next_observation"), batch["reward"], batch["discount"]
    for turn, *found in zip(turns_of(batch), *columns, strict=True):
        total, discount = 0.0, 1.0
        for _ in range(n_step):
            turn, reward, terminated, _ = ledger.outcomes[turn]
            total, discount = total + discount * reward, discount * 0.5 * (not terminated)
            if turn not in stored:
                break
        assert found == [turn, total, discount]


def test_the_statistics_are_those_of_the_real_steps():
    model = fit(small("PPO", Leavers), callbacks=[batches := Batches()])
    seen = torch.cat([batch["observation"].flatten(0, 1) for batch in batches.seen])
    (moments,) = model.network.inputs.normalizers()
    assert moments.count == model.timesteps == len(seen)
    torch.testing.assert_close(moments.mean, seen.mean(0))
    # In each episode's 8 steps: "early" in two states, "steady" five times, and "late" once.
    np.testing.assert_allclose(moments.mean, np.array([1, 1, 5, 1, 0, 0]) / 8, atol=0.02)


def test_an_episode_counts_once_with_a_return_for_each_agent():
    model = small("A2C", Leavers, num_envs=1, eval_episodes=2, info_keys={"cost": "sum"})
    metrics = fit(model).trainer.callback_metrics
    assert model.metrics.episodes == pytest.approx(model.timesteps / 8, abs=1)
    for stage in ("train", "val"):
        returns = [metrics[f"{stage}/agents/{name}/return"] for name in Leavers.possible_agents]
        assert returns == [2, 5, -2]
        assert metrics[f"{stage}/return"] == pytest.approx(5 / 3)
        assert metrics[f"{stage}/info/cost"] == pytest.approx(8 / 3)
        assert metrics[f"{stage}/episode_length"] == 5
    assert "val/rating" not in metrics


@pytest.mark.parametrize("kind", [ParallelCrowd, TurnCrowd])
def test_each_agent_has_its_own_memory(kind):
    _, ledger, batches = in_a_crowd("PPO", kind, 3, 0.1, **GRU)
    steps = torch.cat([batch.flatten() for batch in batches])
    expected = torch.cat([steps["next_memory"][:, :-1], steps["reward"][:, None]], 1)
    after = dict(zip(turns_of(steps, "next_observation"), expected, strict=True))
    continued = {outcome[0] for outcome in ledger.outcomes.values()}
    assert 0 < len(continued & set(turns_of(steps))) < len(steps)
    for turn, memory in zip(turns_of(steps), steps["memory"], strict=True):
        assert torch.equal(memory, after[turn] if turn in continued else torch.zeros_like(memory))


def test_an_intrinsic_reward_gets_only_real_steps():
    counts = []

    def intrinsic_reward(self, transitions):
        counts.append(len(transitions["reward"]))
        return -transitions["reward"]

    model = small(with_methods("PPO", intrinsic_reward=intrinsic_reward), Leavers)
    fit(model, callbacks=[batches := Batches()])
    assert sum(counts) == model.timesteps
    assert not any(batch["reward"].any() for batch in batches.seen)


def value_of(model, observation):
    if hasattr(model, "q_values"):
        return model.q_values(observation).mean().item()
    if hasattr(model, "q_value"):
        return model.q_value(observation, [0.0]).item()
    return model.value(observation).item()


_TO_LEARN_VALUES = {
    "REINFORCE": {"baseline": "value", "lr": {"start": 0.02, "end": 0}, "total_timesteps": 8000},
    "A2C": {"lr": {"start": 0.01, "end": 0}, "total_timesteps": 12_000},
    "PPO": {"rollout_length": 8, "lr": {"start": 0.01, "end": 0}},
    "NPG": {"rollout_length": 8, "lr": {"start": 0.01, "end": 0}},
    "TRPO": {"rollout_length": 8, "lr": {"start": 0.01, "end": 0}},
    # Their value of the action that is rarely taken settles slowly, with one agent too.
    "C51": {"total_timesteps": 16_000},
    "Rainbow": {"total_timesteps": 16_000},
    "SAC": {"temperature": 0.0},
    "TQC": {"temperature": 0.0},
    "XQC": {"temperature": 0.0},
}


_QUICK = [("PPO", Leavers), ("DQN", Duel)]


@pytest.mark.parametrize(
    ("name", "game"),
    [
        pytest.param(*case, marks=[] if case in _QUICK else pytest.mark.slow)
        for case in product(DEEP, [Leavers, Duel])
    ],
)
def test_agents_reach_the_true_values(name, game):
    """With leavers and a time limit, and with a loser who is paid only after its last move."""
    arguments = {"total_timesteps": 3000, "hidden_sizes": [32]} | _TO_LEARN_VALUES.get(name, {})
    arguments["env_kwargs"] = {"continuous": name in CONTINUOUS}
    model = fit(getattr(lit_drl, name)(game, gamma=0.5, seed=0, eval_episodes=0, **arguments))
    values = {state: value_of(model, one_hot(state)) for state in game.VALUES}
    assert values == pytest.approx(game.VALUES, abs=0.1)
