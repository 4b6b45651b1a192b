"""Opponents, the pool of earlier selves, and validation against fixed players."""

from collections import Counter
from pathlib import Path

import lightning as L
import numpy as np
import pytest
import torch

import lit_drl
from lit_drl.errors import CheckpointError, ConfigError, TrainingError
from lit_drl.evaluation.games import elo
from lit_drl.tracking import RunFolder
from tests.agents.games import TICTACTOE, Duel, Leavers, Nim, perfect_nim, take_one
from tests.helpers import GRU, Batches, SaveAt, assert_same_weights, fit, small, weights_of


@pytest.mark.parametrize("name", ["PPO", pytest.param("DQN", marks=pytest.mark.slow)])
def test_self_play_finds_the_winning_moves_of_nim_in_both_seats(name):
    arguments = {"rollout_length": 16} if name == "PPO" else {"n_step": 1, "hidden_sizes": [32]}
    model = fit(
        getattr(lit_drl, name)(Nim, total_timesteps=3000, seed=0, eval_episodes=0, **arguments)
    )
    # From 7 stones, "first" meets 7, 4, 2 and 1, and only "second" can meet 5.
    assert [model.act(Nim.position(stones)) + 1 for stones in (7, 5, 4, 2, 1)] == [1, 2, 1, 2, 1]


def test_the_pool_holds_the_latest_snapshots_as_they_were():
    class Weights(L.Callback):
        def __init__(self):
            self.at = {}

        def on_train_batch_end(self, trainer, module, *_):
            self.at[module.timesteps] = weights_of(module.network)

    model = fit(small("PPO", Nim, pool_size=2, snapshot_interval=64), callbacks=[seen := Weights()])
    pool = model.loader.simulator.casting.pool
    assert sorted(snapshot.timesteps for snapshot in pool) == [128, 192]
    for snapshot in pool:
        assert torch.equal(weights_of(snapshot.network), seen.at[snapshot.timesteps])
    casting = model.loader.simulator.casting
    model.latest_opponent_rate = 0.2
    drawn = Counter(casting.draw("first", luck) for luck in (np.arange(100) + 0.5) / 100)
    assert drawn == {None: 20, ("snapshot", 0): 40, ("snapshot", 1): 40}


def test_the_learner_meets_the_snapshots_and_learns_from_none_of_their_moves():
    class Spoil(L.Callback):
        """Snapshots always take two stones, and the learner always one."""

        def on_train_batch_end(self, trainer, module, *_):
            for snapshot in module.loader.simulator.casting.pool:
                snapshot.network.actor.head.bias.copy_(torch.tensor([-50.0, 50.0]))

    model = small("PPO", Nim, lr=0, latest_opponent_rate=0, snapshot_interval=150, pool_size=1)
    model.network.actor.head.bias.data = torch.tensor([50.0, -50.0])
    fit(model, callbacks=[Spoil(), batches := Batches()])
    last = batches.seen[-1].flatten()
    before, after = (
        model.spaces.observation.split(last[key])[1] for key in ("observation", "next_observation")
    )
    assert not last["action"].any()
    assert set(before.tolist()) == {7, 4, 1, 5, 2}
    assert torch.equal(after, (before - 3).clamp(min=0))


@pytest.mark.parametrize(
    ("arguments", "states"),
    [
        ({"agents": ["second"], "opponents": "random"}, {1}),
        ({"agents": ["f*"]}, {0, 2}),
        ({"opponents": {"first": take_one}}, {1}),
        ({"opponents": "tests.agents.games:take_one"}, {0, 1, 2}),
        ({"agents": ["first", "second"]}, {0, 1, 2}),
    ],
)
def test_only_the_chosen_agents_learn(arguments, states):
    fit(small("A2C", Duel, total_timesteps=64, **arguments), callbacks=[batches := Batches()])
    seen = torch.cat([batch["observation"].flatten(0, 1) for batch in batches.seen])
    assert set(seen.argmax(1).tolist()) == states


def test_teams_with_different_spaces_are_trained_in_turn():
    tag, brief = "mpe/simple_tag-v4", {"total_timesteps": 32, "env_kwargs": {"max_cycles": 4}}
    with pytest.raises(ConfigError, match=r"one team at a time, as in agents=\['adversary_0', "):
        small("PPO", tag)
    with pytest.raises(ConfigError, match="Nobody plays 'agent_0'"):
        small("PPO", tag, agents=["adversary_*"])
    hunters = fit(small("PPO", tag, agents=["adversary_*"], opponents="random", **GRU, **brief))
    hunters.trainer.save_checkpoint("hunters.ckpt")
    prey = fit(small("DQN", tag, opponents={"adv*": "hunters.ckpt"}, eval_episodes=2, **brief))
    assert "val/against/hunters/agent_0/wins" in prey.trainer.callback_metrics
    assert list(lit_drl.match(hunters, prey, games=2).seats) == [
        "adversary_0, adversary_1, adversary_2"
    ]
    with pytest.raises(TrainingError, match="cannot play agent_0"):
        fit(small("PPO", tag, agents=["adversary_*"], opponents=hunters, **brief))


def plays_one_stone(**arguments):
    model = small("PPO", Nim, lr=0, total_timesteps=32, **arguments)
    model.network.actor.head.bias.data = torch.tensor([50.0, -50.0])
    return model


def test_validation_counts_for_each_seat_and_opponent():
    # Taking one stone each, "first" gets the seventh. Perfect play punishes that in either seat.
    model = plays_one_stone(eval_opponents=[take_one, perfect_nim], eval_episodes=8)
    metrics = fit(model).trainer.callback_metrics
    results = {k[len("val/against/") :] for k, x in metrics.items() if "against" in k and x == 1}
    assert results == {
        "take_one/first/wins",
        "take_one/second/losses",
        "perfect_nim/first/losses",
        "perfect_nim/second/losses",
    }
    assert metrics["val/return"] == -0.5
    assert metrics["val/rating"] == pytest.approx(400 * np.log10(2.5 / 6.5))


def test_a_score_that_means_nothing_is_noticed():
    class Together(Nim):
        def move(self, agent, action):
            rewards, following = super().move(agent, action)
            return dict.fromkeys(rewards, 1.0), following

    with pytest.warns(UserWarning, match="add up to 0"):
        lit_drl.evaluate(small("PPO", Nim, agents=["*"]))
    with pytest.warns(UserWarning, match="train them as a team"):
        lit_drl.evaluate(small("PPO", Together))


def test_a_rating_predicts_the_score_by_elos_formula():
    assert 1 / (1 + 10 ** (-elo(7000, 1000, 2000) / 400)) == pytest.approx(0.75, abs=1e-4)
    assert elo(0, 10, 0) == 0 < elo(10, 0, 0) == pytest.approx(-elo(0, 0, 10))


def test_the_best_checkpoint_is_the_best_against_the_fixed_players():
    class Skill(L.Callback):
        """Takes one stone in the middle epoch, and otherwise two."""

        def on_validation_start(self, trainer, module):
            bias = torch.tensor([50.0, -50.0]) * (1 if module.timesteps == 192 else -1)
            module.network.actor.head.bias.data.copy_(bias)

    # From 4 stones, against one who takes two: one and then one wins, and two loses.
    model = small(
        "PPO",
        Nim,
        env_kwargs={"stones": 4},
        agents=["first"],
        eval_opponents=lambda seen: int(seen["stones"] > 1),
        eval_episodes=2,
    )
    fit(model, callbacks=[Skill(), RunFolder("run")], enable_checkpointing=True)
    assert lit_drl.load(next(Path().rglob("best.ckpt"))).timesteps == 192


RESUMED = {
    "self-play": ("PPO", TICTACTOE, {"snapshot_interval": 30, "pool_size": 3}),
    "memory": ("PPO", Nim, GRU | {"snapshot_interval": 30, "latest_opponent_rate": 0.2}),
    "replay": ("Rainbow", Nim, {"opponents": ["self", "random"], "snapshot_interval": 30}),
    "leavers": ("SAC", Leavers, {"env_kwargs": {"continuous": True}, "n_step": 3}),
    "episodes": ("REINFORCE", Nim, {"snapshot_interval": 30}),
}


@pytest.mark.filterwarnings("error:The episodes in progress")
@pytest.mark.parametrize("case", RESUMED)
@pytest.mark.wide(one_in=3)
def test_a_resume_is_exact(case):
    name, env, arguments = RESUMED[case]
    whole = fit(small(name, env, eval_episodes=2, **arguments), callbacks=[SaveAt(130)])
    resumed = fit(small(name, env, eval_episodes=2, **arguments), "middle.ckpt")
    assert_same_weights(whole, resumed)
    assert whole.metrics.total_score == resumed.metrics.total_score
    assert whole.metrics.episodes == resumed.metrics.episodes


def test_a_second_fit_goes_on_exactly_and_validation_changes_nothing():
    arguments = {"lr": 0.01, "snapshot_interval": 30}
    halves = fit(small("PPO", Nim, total_timesteps=96, eval_episodes=4, **arguments))
    halves.total_timesteps = 256
    assert_same_weights(fit(halves), fit(small("PPO", Nim, **arguments)))


def test_a_resume_in_an_env_that_its_seed_does_not_decide_starts_new_episodes():
    class Fickle(Nim):
        def reset(self, seed=None, options=None):
            super().reset()
            self.stones = stones

    stones = 7
    fit(small("DQN", Fickle), callbacks=[SaveAt(130)])
    stones = 5
    with pytest.warns(UserWarning, match="cannot be restored"):
        assert fit(small("DQN", Fickle), "middle.ckpt").timesteps == 256


def test_opponents_that_are_code_are_asked_for_again_only_when_they_are_needed():
    fit(small("PPO", "tests.agents.games:Nim", opponents=take_one), callbacks=[SaveAt(64)])
    loaded = lit_drl.load("middle.ckpt")
    assert loaded.act(Nim.position(1)) == 0
    assert lit_drl.match(loaded, perfect_nim, games=2).seats["second"]["losses"] == 1
    with pytest.raises(CheckpointError, match="give your opponents again"):
        lit_drl.evaluate(loaded)
    with pytest.raises(CheckpointError, match="its opponents was not given again"):
        fit(small("PPO", "tests.agents.games:Nim"), "middle.ckpt")
