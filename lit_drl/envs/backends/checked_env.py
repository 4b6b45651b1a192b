"""One env, whose answers are checked and converted."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lit_drl.envs import attributes
from lit_drl.envs.checks import step_checks
from lit_drl.envs.checks.faults import failure
from lit_drl.envs.layers import holder_of
from lit_drl.envs.open_env import OpenEnv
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
    """An env that gives no mask this time allows everything."""
    if mask is None:
        return np.ones(sum(actions.sizes), dtype=bool)
    try:
        return actions.encode_mask(mask)
    except ConfigError as error:
        raise TrainingError(f"{error} That was{where}.") from None


class CheckedEnv:
    """Observations pass through as they are, since a whole batch is checked sooner than each."""

    def __init__(self, open_env: OpenEnv, spaces: Spaces, index: int = 0) -> None:
        self.open_env, self.env, self.spaces = open_env, open_env.env, spaces
        self.action_mask: np.ndarray | None = None
        self.info: Mapping[str, Any] = {}
        self._where = f" in env {index}"
        self._mask_holder = holder_of(self.env, MASK_METHOD)

    @property
    def unwrapped(self) -> Any:
        return self.env.unwrapped

    def time_limit(self) -> int | None:
        return getattr(self.env.spec, "max_episode_steps", None)

    def reset(self, seed: int) -> Any:
        self.open_env.streams.seed(seed)
        return self.open_env.streams.run(self._reset, seed)

    def step(self, action: Any) -> tuple[Any, float, bool, bool]:
        return self.open_env.streams.run(self.step_in_its_streams, action)

    def _reset(self, seed: int) -> Any:
        try:
            answer = self.env.reset(seed=seed)
        except Exception as error:
            raise failure("reset", error, self._where) from error
        observation, self.info = step_checks.of_reset(answer, self._where)
        self._observation = observation
        self._read_mask(observation, terminated=False)
        return observation

    def step_in_its_streams(self, action: Any) -> tuple[Any, float, bool, bool]:
        try:
            answer = self.env.step(action)
        except Exception as error:
            raise failure("step", error, self._where) from error
        if type(answer) is not tuple or len(answer) != 5:
            answer = step_checks.of_step(answer, self._where)
        observation, reward, terminated, truncated, info = answer
        self._observation = observation
        if type(reward) not in _NUMBERS:
            reward = step_checks.number("The reward", reward, self._where)
        if type(terminated) not in _FLAGS:
            terminated = step_checks.flag("terminated", terminated, self._where)
        if type(truncated) not in _FLAGS:
            truncated = step_checks.flag("truncated", truncated, self._where)
        self.info = info = info if type(info) is dict else step_checks.info(info, self._where)
        if MASK_KEY in info or self.action_mask is not None:
            self._read_mask(observation, terminated)
        return observation, reward, terminated, truncated

    def replay(
        self, seed: int, actions: Sequence[Any], settings: list[tuple[int, str, Any]]
    ) -> Any:
        """Repeat an episode. Each attribute is set after as many steps as it was then."""

        def set_attributes(after_steps: int) -> None:
            for steps, name, value in settings:
                if steps == after_steps:
                    self.set_attr(name, value)

        set_attributes(-1)
        observation = self.reset(seed)
        for steps, action in enumerate(actions):
            set_attributes(steps)
            observation, *_ = self.step(action)
        set_attributes(len(actions))
        return observation

    def raw_observation(self) -> Any:
        return self._observation

    def report(self) -> step_checks.Report:
        return step_checks.report(self.info, self.open_env.source.info_keys, self._where)

    def get_attr(self, name: str) -> Any:
        return attributes.read(self.env, name)

    def set_attr(self, name: str, value: Any) -> None:
        attributes.write(self.env, name, value)

    def call(self, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        return self.get_attr(name)(*args, **kwargs)

    def _read_mask(self, observation: Any, terminated: bool) -> None:
        mask = self.info.get(MASK_KEY)
        if not self.spaces.has_action_mask:
            if mask is not None:
                raise TrainingError(LATE_MASK)
            return
        if mask is None and not terminated:  # a finished game may not know what is allowed
            if self._mask_holder is not None:
                mask = self._ask_for_mask()
            elif isinstance(observation, Mapping):
                mask = observation.get(MASK_KEY)
        self.action_mask = encoded_mask(self.spaces.action, mask, self._where)

    def _ask_for_mask(self) -> Any:
        try:
            mask = getattr(self._mask_holder, MASK_METHOD)
            return mask() if callable(mask) else mask
        except Exception as error:
            raise failure(MASK_METHOD, error, self._where) from error
