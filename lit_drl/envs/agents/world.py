"""One PettingZoo env of either API, as a sequence of turns."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from lit_drl.envs import attributes
from lit_drl.envs.checks import step_checks
from lit_drl.envs.info_keys import reductions_of
from lit_drl.envs.open_env import OpenEnv
from lit_drl.errors import LitDRLError, TrainingError
from lit_drl.spaces.actions import ActionLayout
from lit_drl.spaces.description import MASK_KEY
from lit_drl.spaces.observations import ObservationLayout
from lit_drl.spaces.parts import brief
from lit_drl.spaces.roster import Roster

Actions = dict[str, Any]
"""By agent, decoded, as plain numbers or lists."""
_MOST_KNOWN_SPACES = 256


@dataclass
class AgentSpaces:
    observation_space: gym.Space
    action_space: gym.Space
    max_set_size: int | None = None

    @cached_property
    def observation(self) -> ObservationLayout:
        return ObservationLayout.of(self.observation_space, self.max_set_size)

    @cached_property
    def action(self) -> ActionLayout:
        return ActionLayout.of(self.action_space)


class Turn(NamedTuple):
    """An agent must act now, or it has left. `reward` is all that it got since its last turn."""

    agent: str
    observation: Any
    action_mask: Any
    reward: float
    terminated: bool
    truncated: bool
    info: step_checks.Report
    state: Any  # only for a central critic
    spaces: AgentSpaces | None  # only when the agent joins

    @property
    def is_last(self) -> bool:
        return self.terminated or self.truncated


class World(ABC):
    """The episode is over when `reset` or `step` gives no turn at which an agent must act."""

    def __init__(self, open_env: OpenEnv, index: int) -> None:
        self.open_env, self.env, self._where = open_env, open_env.env, f" in env {index}"
        self._info_keys = [step_checks.SUCCESS, *reductions_of(open_env.source.info_keys)]
        self._wants_state = open_env.source.roles.central_critic
        self._present: dict[str, tuple[Any, AgentSpaces]] = {}  # each agent's own id and spaces
        self._known_spaces: dict[tuple[int, int], AgentSpaces] = {}

    @staticmethod
    def of(open_env: OpenEnv, index: int = 0) -> "World":
        kind = TurnWorld if hasattr(type(open_env.env), "agent_iter") else ParallelWorld
        return kind(open_env, index)

    @abstractmethod
    def _reset(self, seed: int) -> list[Turn]: ...

    @abstractmethod
    def _step(self, actions: dict[Any, Any]) -> list[Turn]: ...

    @abstractmethod
    def _observations(self) -> Mapping[Any, Any]:
        """Of all agents that are present."""

    def advance(self, request: int | Actions | None) -> list[Turn]:
        """Reset with a seed, or step with actions. None does nothing, while other worlds move."""
        if request is None:
            return []
        if isinstance(request, int):
            self._present = {}
            self.open_env.streams.seed(request)
            return self._run("reset", self._reset, request)
        actions = {}
        for name, action in request.items():
            agent, spaces = self._present[name]
            actions[agent] = spaces.action.for_env(action)
        return self._run("step", self._step, actions)

    def replay(
        self, seed: int, history: Sequence[Actions], changes: attributes.EnvChanges
    ) -> list[list[Turn]]:
        """Repeat an episode from its reset."""
        attributes.apply_changes(self.env, changes, attributes.BEFORE_RESET)
        requests: list[int | Actions] = [seed, *history]
        turns = []
        for steps, request in enumerate(requests):
            turns.append(self.advance(request))
            attributes.apply_changes(self.env, changes, steps)
        return turns

    def roster(self) -> Roster:
        """After a reset."""
        declared = getattr(self.env, "possible_agents", None)
        is_simultaneous = getattr(self.env, "metadata", {}).get("is_parallelizable", False)
        is_turn_based = isinstance(self, TurnWorld) and not is_simultaneous
        return Roster(tuple(map(str, declared or self.env.agents)), bool(declared), is_turn_based)

    def spaces_by_name(self) -> dict[str, AgentSpaces]:
        agents = getattr(self.env, "possible_agents", None) or self.env.agents
        return {str(agent): self._spaces_of(agent) for agent in agents}

    def get_attr(self, name: str) -> Any:
        return attributes.read(self.env, name)

    def set_attr(self, name: str, value: Any) -> None:
        attributes.write(self.env, name, value)

    def call(self, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        return self.get_attr(name)(*args, **kwargs)

    @cached_property
    def has_state(self) -> bool:
        try:
            self.env.state()
        except NotImplementedError:
            return False
        return True

    def _state(self) -> Any:
        if not self._wants_state:
            return None
        if self.has_state:
            state = self.env.state()
            return state.copy() if isinstance(state, np.ndarray) else state
        if not (agents := getattr(self.env, "possible_agents", None)):
            raise TrainingError(
                "central_critic needs the env's state(), or else its possible_agents, so that "
                "their observations can be joined."
            )
        seen, pieces = self._observations(), []
        for agent in agents:
            space = self.env.observation_space(agent)
            if not space.is_np_flattenable:
                raise TrainingError(
                    "central_critic cannot join observations that hold a Sequence. Give the env "
                    "a state()."
                )
            if seen.get(agent) is None:
                pieces.append(np.zeros(gym.spaces.flatdim(space)))
            else:
                pieces.append(np.asarray(gym.spaces.flatten(space, seen[agent])))
        return np.concatenate(pieces, dtype=np.float32)

    def _run(self, method: str, function: Callable[[Any], list[Turn]], argument: Any) -> list[Turn]:
        try:
            return self.open_env.streams.run(function, argument)
        except LitDRLError:
            raise
        except Exception as error:
            problem = f"{method}() raised {type(error).__name__}{self._where}: {error}"
            raise TrainingError(problem) from error

    def _turn(self, agent: Any, answer: Sequence[Any], state: Any) -> Turn:
        observation, reward, terminated, truncated, info = answer
        name, joined = str(agent), None
        where = f" for {name}{self._where}"
        if name not in self._present:
            self._present[name] = agent, (joined := self._spaces_of(agent))
        if not math.isfinite(reward := step_checks.number("The reward", reward, where)):
            raise TrainingError(f"The reward is NaN or infinite{where}.")
        terminated = step_checks.flag("terminated", terminated, where)
        truncated = step_checks.flag("truncated", truncated, where)
        if observation is None and not terminated:
            raise TrainingError(
                f"There is no observation{where}. Only an agent that is terminated needs none."
            )
        if terminated or truncated:
            del self._present[name]
        info = info if type(info) is dict else step_checks.info(info, where)
        mask = info.get(MASK_KEY)
        if mask is None and isinstance(observation, Mapping):
            mask = observation.get(MASK_KEY)
        report = step_checks.report(info, self._info_keys, where) if info else {}
        return Turn(name, observation, mask, reward, terminated, truncated, report, state, joined)

    def _spaces_of(self, agent: Any) -> AgentSpaces:
        spaces = self.env.observation_space(agent), self.env.action_space(agent)
        key = id(spaces[0]), id(spaces[1])
        if key not in self._known_spaces:
            if len(self._known_spaces) >= _MOST_KNOWN_SPACES:
                self._known_spaces.clear()
            self._known_spaces[key] = AgentSpaces(*spaces, self.open_env.source.max_set_size)
        return self._known_spaces[key]

    def _left_without_an_ending(self, name: str) -> TrainingError:
        return TrainingError(
            f"{name} left env.agents{self._where} without a last turn at which it is terminated "
            "or truncated, so its last reward and its kind of ending are unknown."
        )


class ParallelWorld(World):
    def _reset(self, seed: int) -> list[Turn]:
        result = self.env.reset(seed=seed)
        if not (isinstance(result, tuple) and len(result) == 2):
            raise TrainingError(
                f"reset() returned {brief(result)}{self._where}, not (observations, infos)."
            )
        return self._turns(result[0], {}, {}, {}, result[1] or {})

    def _step(self, actions: dict[Any, Any]) -> list[Turn]:
        result = self.env.step(actions)
        if len(result) != 5 or not all(isinstance(each, Mapping) for each in result):
            raise TrainingError(
                f"step() returned {brief(result)}{self._where}, not five dicts by agent: "
                "observations, rewards, terminations, truncations and infos."
            )
        return self._turns(*result)

    def _observations(self) -> Mapping[Any, Any]:
        return self._latest

    def _turns(self, seen: Any, rewards: Any, ended: Any, cut_off: Any, infos: Any) -> list[Turn]:
        self._latest: Mapping[Any, Any] = seen
        listed, state, turns = dict.fromkeys(self.env.agents), self._state(), []
        acted = dict.fromkeys(agent for agent, _ in self._present.values())
        for agent in acted | listed:
            flags = ended.get(agent, False), cut_off.get(agent, False)
            # Some envs go on listing an agent that has left.
            if agent in acted or not (any(flags) or agent not in seen):
                answer = seen.get(agent), rewards.get(agent, 0.0), *flags, infos.get(agent)
                if agent not in listed and not any(flags):
                    raise self._left_without_an_ending(str(agent))
                turns.append(self._turn(agent, answer, state))
        return turns


class TurnWorld(World):
    """The AEC API. An agent that has left gets one more turn, which tells a loser of its loss."""

    def _reset(self, seed: int) -> list[Turn]:
        self.env.reset(seed=seed)
        return self._turns()

    def _step(self, actions: dict[Any, Any]) -> list[Turn]:
        self.env.step(*actions.values())
        return self._turns()

    def _observations(self) -> Mapping[Any, Any]:
        return {agent: self.env.observe(agent) for agent in self.env.agents}

    def _turns(self) -> list[Turn]:
        env, turns = self.env, list[Turn]()
        while env.agents:
            turn = self._turn(env.agent_selection, env.last(), self._state())
            if not turn.is_last:
                return [*turns, turn]
            if any(turn.agent == earlier.agent for earlier in turns):
                raise TrainingError(
                    f"{turn.agent} is still on turn{self._where} after its step(None). Start "
                    "step() with `self._was_dead_step(action)` for an agent that has finished."
                )
            # The env may write the next agent's observation into the same array.
            turns.append(turn._replace(observation=copy.deepcopy(turn.observation)))
            env.step(None)
        for name in self._present:
            raise self._left_without_an_ending(name)
        return turns
