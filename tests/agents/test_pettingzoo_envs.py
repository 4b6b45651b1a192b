"""PettingZoo's envs as users give them, and the faults that we name."""

from functools import partial
from importlib import import_module

import lightning as L
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete
from mpe2 import simple_spread_v4
from pettingzoo.utils import BaseParallelWrapper, BaseWrapper

import lit_drl
from lit_drl.errors import ConfigError, LitDRLError, TrainingError
from tests.agents.games import SPREAD, TICTACTOE, Duel, Leavers, Nim, take_one
from tests.helpers import SaveAt, assert_same_weights, fit, small

BRIEF = {"total_timesteps": 96, "eval_episodes": 2}


def test_an_instance_a_callable_a_name_and_workers_train_alike():
    kwargs = {"max_cycles": 5}
    arguments = BRIEF | {"central_critic": True}
    named = fit(small("PPO", SPREAD, env_kwargs=kwargs, **arguments))
    assert named.loader.simulator.num_envs == 2
    for other in (
        small("PPO", simple_spread_v4.parallel_env(**kwargs), **arguments),
        small("PPO", partial(simple_spread_v4.parallel_env, **kwargs), **arguments),
        small("PPO", SPREAD, env_kwargs=kwargs, subprocess_envs=True, **arguments),
    ):
        assert_same_weights(named, fit(other))


def test_self_play_in_workers_is_as_in_this_process_and_resumes():
    arguments = {"snapshot_interval": 30, "subprocess_envs": True}
    fit(small("DQN", Nim, **arguments), callbacks=[SaveAt(130)])
    resumed = fit(small("DQN", Nim, **arguments), "middle.ckpt")
    assert_same_weights(resumed, fit(small("DQN", Nim, snapshot_interval=30)))


def test_the_aec_form_of_a_simultaneous_game_is_a_team_and_not_self_play():
    model = fit(small("PPO", simple_spread_v4.env, env_kwargs={"max_cycles": 5}, **BRIEF))
    assert model.loader.simulator.num_agents == 6
    assert "val/rating" not in model.trainer.callback_metrics


def test_an_instance_that_a_copy_would_not_match_is_used_alone():
    env = simple_spread_v4.parallel_env(max_cycles=5)
    env.unwrapped.world.agents[0].accel = 50.0
    with pytest.warns(UserWarning, match="is used alone"):
        model = small("PPO", env, **BRIEF)
    with pytest.warns(UserWarning, match="There can be no second"):
        assert fit(model).trainer.callback_metrics["val/episode_length"] == 5


def test_set_attr_reaches_the_env_inside_its_wrappers_and_survives_a_resume():
    class Curriculum(L.Callback):
        def on_train_batch_end(self, trainer, module, *_):
            if module.timesteps == 96:
                module.envs.set_attr("pay", 3.0)

    def new():
        return small("PPO", Leavers, wrappers=[BaseParallelWrapper])

    whole = fit(new(), callbacks=[Curriculum(), SaveAt(130)])
    assert whole.trainer.callback_metrics["train/agents/steady/return"] == 15
    assert_same_weights(whole, fit(new(), "middle.ckpt"))


GENERATED = [
    ("env", "env"),
    ("env_action_mask_info", "env"),
    ("env_action_mask_obs", "env"),
    ("env_cust_agentid", "env"),
    ("parallel", "parallel_env"),
    ("parallel", "env"),
    ("parallel_cust_agentid", "parallel_env"),
]


@pytest.mark.parametrize(("name", "maker"), GENERATED)
@pytest.mark.wide(one_in=3)
def test_pettingzoos_examples_with_generated_agents(name, maker, monkeypatch):
    module = import_module(f"pettingzoo.test.example_envs.generated_agents_{name}_v0")
    with pytest.raises(LitDRLError, match="share one policy"):
        small("PPO", getattr(module, maker))
    if not name.endswith("obs"):  # whose masks are random, and may allow nothing
        result = lit_drl.match("random", "random", getattr(module, maker), games=1, max_steps=40)
        assert result.wins + result.draws + result.losses == 1
    # They draw the sizes of each type's spaces anew at every reset. A network needs them fixed.
    cls = getattr(module, "parallel_env" if "parallel" in name else "raw_env")
    add_type = cls.add_type

    def add_a_type_like_the_others(env):
        kind, seen = add_type(env), Box(0, 1, (10,))
        masked = Dict({"observation": seen, "action_mask": Box(1, 1, (4,), np.int8)})
        env._obs_spaces[kind] = masked if name.endswith("obs") else seen
        env._act_spaces[kind] = Discrete(4)
        return kind

    monkeypatch.setattr(cls, "add_type", add_a_type_like_the_others)
    monkeypatch.setattr(cls.__init__, "__defaults__", (5, None))  # max_cycles and render_mode
    model = fit(small("PPO", getattr(module, maker), total_timesteps=200, num_envs=1))
    assert model.loader.simulator.state_dict()["trajectories"] > 5  # that a reset starts with
    assert model.metrics.episodes > 0 or "parallel" in name  # whose episodes never end
    assert model.spaces.has_action_mask == ("mask" in name)


class Padded:
    """The largest spaces that those examples draw. An action that an agent lacks wraps around."""

    seen, actions = Box(0, 1, (49,)), Discrete(9)

    def observation_space(self, agent):
        return self.seen

    def action_space(self, agent):
        return self.actions

    def pad(self, observation):
        return np.pad(observation, (0, 49 - len(observation)))

    def own(self, agent, action):
        return None if action is None else action % self.env.action_space(agent).n


class PaddedTurns(Padded, BaseWrapper):
    def observe(self, agent):
        return self.pad(self.env.observe(agent))

    def last(self):
        *rest, info = super().last()
        return *rest, {key: np.pad(mask, (0, 9 - len(mask))) for key, mask in info.items()}

    def step(self, action):
        self.env.step(self.own(self.agent_selection, action))


class PaddedParallel(Padded, BaseParallelWrapper):
    def reset(self, seed=None, options=None):
        return self.padded(*self.env.reset(seed, options))

    def step(self, actions):
        return self.padded(*self.env.step({x: self.own(x, actions[x]) for x in actions}))

    def padded(self, observations, *rest):
        return {agent: self.pad(seen) for agent, seen in observations.items()}, *rest


@pytest.mark.parametrize(("name", "maker"), [x for x in GENERATED if not x[0].endswith("obs")])
def test_those_examples_train_unchanged_inside_a_wrapper_that_pads(name, maker):
    module = import_module(f"pettingzoo.test.example_envs.generated_agents_{name}_v0")
    wrapper = PaddedTurns if maker == "env" else PaddedParallel
    model = fit(
        small("PPO", getattr(module, maker), wrappers=[wrapper], total_timesteps=400, num_envs=1)
    )
    assert model.timesteps >= 400
    assert model.loader.simulator.state_dict()["trajectories"] > 5  # that a reset starts with
    assert model.spaces.has_action_mask == ("mask" in name)


def test_spaces_that_change_between_episodes_are_refused_even_for_one_type_of_agent():
    module = import_module("pettingzoo.test.example_envs.generated_agents_parallel_v0")
    model = small("PPO", module.parallel_env, agents=["type0_*"], opponents="random")
    with pytest.raises(TrainingError, match=r"type0_.* in every episode\. Pad the spaces"):
        fit(model)


class Vanishing(Leavers):
    def step(self, actions):
        seen, rewards, ended, *rest = super().step(actions)
        return seen, rewards, dict.fromkeys(ended, False), *rest


class NeverRemoved(Duel):
    def _was_dead_step(self, action):
        pass


class LoserNotTold(Duel):
    def _deads_step_first(self):
        self.agents = [agent for agent in self.agents if not self.terminations[agent]]


class NoChoice(Nim):
    def observe(self, agent):
        return self.position(self.stones) | {"action_mask": np.int8([self.time < 3] * 2)}


class OddNewcomer(Leavers):
    def observation_space(self, agent):
        return Box(0, 1, (7,)) if agent == "late" and self.time else self.seen


@pytest.mark.parametrize(
    ("env", "arguments", "message"),
    [
        (Vanishing, {}, "early left env.agents in env 0 without a last turn"),
        (NeverRemoved, {}, "still on turn in env . after its step"),
        (LoserNotTold, {}, "first left env.agents"),
        (NoChoice, {}, "allows no action, yet the episode goes on. That was for second"),
        (OddNewcomer, {}, r"late has observations \(vector \[7\]\).* share one policy"),
        (type("Broke", (Leavers,), {"pay": np.nan}), {}, "NaN or infinite for early"),
        (Nim, {"opponents": lambda seen: 1}, "lambda chose 1 for .* the action mask forbids"),
        (Nim, {"opponents": lambda seen: 5}, "takes a whole number from 0 to 1"),
    ],
)
def test_a_fault_is_named(env, arguments, message):
    with pytest.raises(TrainingError, match=message):
        fit(small("A2C", env, **arguments))


@pytest.mark.parametrize(
    ("env", "arguments", "message"),
    [
        ("classic/tictactoe-v9", {}, f"Did you mean '{TICTACTOE}'"),
        (Nim, {"agents": ["frist"]}, "Did you mean 'first'"),
        (Nim, {"agents": "first"}, "agents must be a list"),
        (Nim, {"opponents": {"third": "random"}}, "opponents names 'third'"),
        (Nim, {"opponents": 3}, "It cannot use 3"),
        (Nim, {"opponents": "randm"}, "no such checkpoint. Did you mean 'random'"),
        (Nim, {"eval_opponents": "self"}, "against oneself says nothing"),
        (Nim, {"opponents": take_one, "pool_size": 3}, "no effect without self-play"),
        (Leavers, {"eval_opponents": "random"}, "eval_opponents has nobody to play"),
        (Leavers, {"hindsight": True}, "hindsight is for one agent"),
        (Leavers, {"eval_env": "CartPole-v1"}, "has one agent, but the model's env has several"),
        ("CartPole-v1", {"opponents": "random"}, "opponents is for a PettingZoo env"),
    ],
)
def test_an_argument_that_cannot_work_is_refused(env, arguments, message):
    with pytest.raises(ConfigError, match=message):
        fit(small("DQN", env, **arguments))


def test_a_function_and_random_play_can_be_evaluated():
    assert lit_drl.evaluate("random", 3, env=Leavers).info["agents/late/return"] == [-2] * 3
    played = lit_drl.evaluate(take_one, 4, env=Duel)
    assert played.returns == [1.5, -1, 1.5, -1]
    assert played.info["against/random/second/losses"] == [1, 1]
