"""One env, with checks and conversions of what it returns."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from lit_drl.envs import attributes
from lit_drl.envs.checks import step_checks
from lit_drl.envs.checks.faults import failure
from lit_drl.envs.history import EpisodeHistory, are_allowed
from lit_drl.envs.info_keys import InfoKeys, InfoTotals
from lit_drl.envs.layers import holder_of
from lit_drl.envs.open_env import OpenEnv
from lit_drl.envs.step_infos import plain_info
from lit_drl.errors import ConfigError, TrainingError
from lit_drl.spaces.actions import ActionLayout
from lit_drl.spaces.description import MASK_KEY, MaskSource, Spaces

MASK_METHOD = "action_masks"
LATE_MASK = "An env that gives an action_mask must give one at reset too."
_NUMBERS = frozenset((float, int, np.float64, np.float32))
_FLAGS = frozenset((bool, np.bool_))


def mask_source(env: Any, observation: Any, info: Mapping[str, Any]) -> MaskSource | None:
    """Where an env that was just reset keeps its action mask."""
    if info.get(MASK_KEY) is not None:
        return "info"
    if holder_of(env, MASK_METHOD) is not None:
        return "method"
    return "observation" if isinstance(observation, Mapping) and MASK_KEY in observation else None


def encoded_mask(actions: ActionLayout, mask: Any, where: str) -> np.ndarray:
    """A step without a mask allows every action."""
    if mask is None:
        return np.ones(sum(actions.sizes), dtype=bool)
    try:
        return actions.encode_mask(mask)
    except ConfigError as error:
        raise TrainingError(f"{error} That was{where}.") from None


class CheckedSteps:
    """Steps an env. Observations pass through unchecked, since checking a batch is faster."""

    def __init__(self, env: Any, spaces: Spaces, info_keys: InfoKeys, index: int) -> None:
        self.env, self.spaces = env, spaces
        self.action_mask: np.ndarray | None = None
        self.info: Mapping[str, Any] = {}
        self.totals = InfoTotals(info_keys, index)
        self._where = f" in env {index}"
        self._mask_holder = holder_of(env, MASK_METHOD)
        self._has_nested_actions = spaces.action.is_nested

    def step(self, action: Any) -> tuple[Any, float, bool, bool]:
        """Take one decoded action."""
        if self._has_nested_actions:
            action = self.spaces.action.for_env(action)
        try:
            result = self.env.step(action)
        except Exception as error:
            raise failure("step", error, self._where) from error
        if type(result) is not tuple or len(result) != 5:
            result = step_checks.of_step(result, self._where)
        observation, reward, terminated, truncated, info = result
        self._observation = observation
        if type(reward) not in _NUMBERS:
            reward = step_checks.number("The reward", reward, self._where)
        if type(terminated) not in _FLAGS:
            terminated = step_checks.flag("terminated", terminated, self._where)
        if type(truncated) not in _FLAGS:
            truncated = step_checks.flag("truncated", truncated, self._where)
        self.info = info = info if type(info) is dict else step_checks.info(info, self._where)
        if self.totals.keys:
            self.totals.add(info)
        if MASK_KEY in info or self.action_mask is not None:
            self._read_mask(observation, terminated)
        return observation, reward, terminated, truncated

    def repeat(self, history: EpisodeHistory) -> Any:
        """Repeat the actions since a reset, and give the last observation, if there is one.

        Raises as soon as a mask or an ending shows that the episode has gone another way.
        """
        observation = None
        for steps, action in enumerate(history.actions):
            attributes.apply_changes(self.env, history.changes, steps)
            mask = self.action_mask if history.obeyed_masks else None
            if mask is not None and not are_allowed(self.spaces.action, action[None], mask[None]):
                raise TrainingError(f"The mask{self._where} forbids an action that it allowed.")
            observation, _, terminated, truncated = self.step(action)
            if terminated or truncated:
                raise TrainingError(f"The episode{self._where} ended earlier than it did.")
        attributes.apply_changes(self.env, history.changes, len(history.actions))
        return observation

    def _read_mask(self, observation: Any, terminated: bool) -> None:
        mask = self.info.get(MASK_KEY)
        if not self.spaces.has_action_mask:
            if mask is not None:
                raise TrainingError(LATE_MASK)
            return
        if mask is None and not terminated:  # a finished game may not know what is allowed
            if self._mask_holder is not None:
                mask = self._mask_from_method()
            elif isinstance(observation, Mapping):
                mask = observation.get(MASK_KEY)
        self.action_mask = encoded_mask(self.spaces.action, mask, self._where)

    def _mask_from_method(self) -> Any:
        try:
            mask = getattr(self._mask_holder, MASK_METHOD)
            return mask() if callable(mask) else mask
        except Exception as error:
            raise failure(MASK_METHOD, error, self._where) from error


class CheckedEnv(CheckedSteps):
    """An open env, which is reset and stepped with its own global random streams."""

    def __init__(self, open_env: OpenEnv, spaces: Spaces, index: int = 0) -> None:
        super().__init__(open_env.env, spaces, open_env.source.info_keys, index)
        self.open_env = open_env

    @property
    def unwrapped(self) -> Any:
        return self.env.unwrapped

    def time_limit(self) -> int | None:
        return getattr(self.env.spec, "max_episode_steps", None)

    def reset(self, seed: int) -> Any:
        self.open_env.streams.seed(seed)
        return self.open_env.streams.run(self._reset, seed)

    def step(self, action: Any) -> tuple[Any, float, bool, bool]:
        return self.open_env.streams.run(self.step_in_current_streams, action)

    step_in_current_streams = CheckedSteps.step

    def replay(self, history: EpisodeHistory) -> Any:
        """Repeat an episode from its reset, and give its latest observation."""
        attributes.apply_changes(self.env, history.changes, attributes.BEFORE_RESET)
        first = self.reset(history.seed)
        last = self.repeat(history)
        return last if len(history.actions) else first

    def raw_observation(self) -> Any:
        return self._observation

    def report(self) -> step_checks.Report:
        return self.totals.report(self.info)

    def plain_info(self) -> dict[str, Any]:
        return plain_info(self.info)

    def run(self, function: Callable[[Any], Any]) -> Any:
        return function(self.env)

    def get_attr(self, name: str) -> Any:
        return attributes.read(self.env, name)

    def set_attr(self, name: str, value: Any) -> None:
        attributes.write(self.env, name, value)

    def call(self, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        return self.get_attr(name)(*args, **kwargs)

    def _reset(self, seed: int) -> Any:
        try:
            result = self.env.reset(seed=seed)
        except Exception as error:
            raise failure("reset", error, self._where) from error
        observation, self.info = step_checks.of_reset(result, self._where)
        self._observation = observation
        self.totals.clear()
        self._read_mask(observation, terminated=False)
        return observation
