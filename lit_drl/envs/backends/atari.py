"""Atari games, on ALE's native vector env."""

import re
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from ale_py.registration import rom_id_to_name
from ale_py.vector_env import AtariVectorEnv
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode

from lit_drl import checks
from lit_drl.envs.backends.vector_steps import VectorInfoTotals
from lit_drl.envs.checks.step_checks import Report
from lit_drl.envs.shared_metadata import make_with_own_metadata
from lit_drl.envs.simulator import Simulator, Step
from lit_drl.envs.source import EnvSource
from lit_drl.errors import ConfigError
from lit_drl.spaces.description import Spaces

# A seeded reset reloads the ROM, which costs as much as 400 steps, so most resets are unseeded.
STEPS_BETWEEN_SEEDS = 10_000
MAX_FRAMES = 108_000  # frames
_ONLY_IN_THE_PLAIN_ENV = {"obs_type", "mode", "difficulty", "continuous", "sound_obs"}


@dataclass(frozen=True)
class AtariOptions:
    """What `env_kwargs` may set for an Atari id. The id decides `sticky_actions` unless set."""

    game: str
    sticky_actions: float
    frame_size: int = 84
    frame_stack: int = 4
    frame_skip: int = 4
    noop_max: int = 30
    fire_on_reset: bool = True
    clip_rewards: bool = True
    episodic_life: bool = False
    full_action_space: bool = False
    max_episode_steps: int = 27_000

    def __post_init__(self) -> None:
        if isinstance(self.sticky_actions, bool):
            object.__setattr__(self, "sticky_actions", 0.25 * self.sticky_actions)
        checks.number("env_kwargs.sticky_actions", self.sticky_actions, 0, 1)
        minimums = {"frame_size": 8, "noop_max": 0}
        for option in fields(self):
            name, value = f"env_kwargs.{option.name}", getattr(self, option.name)
            if option.type is int:
                whole = checks.count(name, value, minimums.get(option.name, 1))
                object.__setattr__(self, option.name, whole)
            elif option.type is bool:
                checks.flag(name, value)

    @classmethod
    def of(cls, source: EnvSource) -> "AtariOptions | None":
        """The options of an Atari id, or None if ALE's vector env cannot run it."""
        spec = source.registration()
        if spec is None or spec.entry_point != "ale_py.env:AtariEnv" or "game" not in spec.kwargs:
            return None
        if (spec.kwargs | source.kwargs).keys() & _ONLY_IN_THE_PLAIN_ENV:
            return None
        from_id = {"sticky_actions": spec.kwargs.get("repeat_action_probability", 0.25)}
        if not _is_registered_by_ale(spec):
            skip = spec.kwargs.get("frameskip", 4)
            is_wrapped = source.wrappers or spec.additional_wrappers
            if is_wrapped or source.subprocesses or not isinstance(skip, int):
                return None
            frames = spec.kwargs.get("max_num_frames_per_episode") or MAX_FRAMES
            from_id |= {
                "frame_skip": skip,
                "full_action_space": spec.kwargs.get("full_action_space", False),
                "max_episode_steps": min(frames // skip, spec.max_episode_steps or frames),
            }
        if source.wrappers or source.subprocesses:
            raise ConfigError(
                f"{source.name} runs in ALE's own threads, which take neither wrappers nor "
                "subprocess_envs. Use its env_kwargs, or pass a callable that makes the env."
            )
        known = [option.name for option in fields(cls) if option.name != "game"]
        checks.known_keys(f"env_kwargs for {source.name}", source.kwargs, known)
        return cls(spec.kwargs["game"], **from_id | source.kwargs)

    def make(self, num_envs: int, **overrides: Any) -> Any:
        settings = {
            "num_threads": min(num_envs, torch.get_num_threads()),
            "autoreset_mode": AutoresetMode.SAME_STEP,
            "repeat_action_probability": float(self.sticky_actions),
            "img_height": self.frame_size,
            "img_width": self.frame_size,
            "stack_num": self.frame_stack,
            "frameskip": self.frame_skip,
            "maxpool": self.frame_skip > 1,
            "noop_max": self.noop_max,
            "use_fire_reset": self.fire_on_reset,
            "full_action_space": self.full_action_space,
            "max_num_frames_per_episode": self.max_episode_steps * self.frame_skip,
            # ALE's own clipping would hide the score, and its episodic life restarts the game.
            "reward_clipping": False,
            "episodic_life": False,
        }
        return make_with_own_metadata(AtariVectorEnv, self.game, num_envs, **settings | overrides)


def _is_registered_by_ale(spec: EnvSpec) -> bool:
    game = rom_id_to_name(spec.kwargs["game"])
    return re.fullmatch(rf"ALE/{game}-v5|{game}(NoFrameskip)?-v[04]", spec.id) is not None


class AtariSimulator(Simulator):
    def __init__(
        self,
        source: EnvSource,
        spaces: Spaces,
        num_envs: int,
        seed: list[int],
        options: AtariOptions,
    ) -> None:
        super().__init__(source, spaces, num_envs, seed)
        self.options = options
        self.frame_stack, self.time_limit = options.frame_stack, options.max_episode_steps

    def _make_envs(self) -> None:
        # Same-step mode loses the info of a game's last step. The games are the same in both.
        self._resets_itself = not self.source.info_keys
        mode = AutoresetMode.SAME_STEP if self._resets_itself else AutoresetMode.NEXT_STEP
        self.envs = self.options.make(self.num_envs, autoreset_mode=mode)
        self._totals = VectorInfoTotals(self.source.info_keys, self.num_envs)

    def _close_envs(self) -> None:
        del self.envs  # its threads end with it

    def _reset(self, which: np.ndarray) -> None:
        self.observation, info = self.envs.reset(
            seed=self._seeds[which], options={"reset_mask": which}
        )
        self._lives = info["lives"]
        self._totals.clear(which)

    def _step(self, action: np.ndarray) -> Step:
        self.observation, score, terminated, truncated, info = self.envs.step(action)
        next_observation = self.observation
        done = restarted = terminated | truncated
        self._totals.add(info, restarted)
        if restarted.any():
            next_observation = next_observation.copy()
            if self._resets_itself:
                next_observation[restarted] = info["final_obs"][restarted]
            else:
                self.observation, info = self.envs.reset(options={"reset_mask": restarted})
        if self.options.episodic_life:
            lost_a_life = (info["lives"] < self._lives) & ~restarted
            terminated, done = terminated | lost_a_life, done | lost_a_life
        self._lives = info["lives"]
        reward = (score.clip(-1, 1) if self.options.clip_rewards else score).astype(np.float32)
        return Step(next_observation, None, score, reward, terminated, done, restarted)

    def _reports(self, which: np.ndarray) -> list[Report]:
        return self._totals.reports(which)

    def _replay(self) -> None:
        # ALE steps all games together. What one plays before its seeded reset leaves no trace.
        self._reset(np.ones(self.num_envs, dtype=bool))
        history = np.array(self._history)
        for steps_left in range(len(history) - 1, -1, -1):
            ended = self._step(history[-1 - steps_left]).restarted
            seeded_now = self._steps_since_seed == steps_left
            to_reset = seeded_now | (self._to_reseed(ended) & (self._steps_since_seed < steps_left))
            if to_reset.any():
                self._reset(to_reset)

    def _to_reseed(self, restarted: np.ndarray) -> np.ndarray:
        return restarted & (self._steps_since_seed >= STEPS_BETWEEN_SEEDS)
