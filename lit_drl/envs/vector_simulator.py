"""A user's own VectorEnv, in any of Gymnasium's three autoreset modes."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv

from lit_drl.envs import answers, attributes
from lit_drl.envs.faults import failure, warn
from lit_drl.envs.global_random import seed_this_process
from lit_drl.envs.layers import holder_of
from lit_drl.envs.lease import Lease
from lit_drl.envs.member import LATE_MASK, MASK_METHOD
from lit_drl.envs.reader import ObservationReader
from lit_drl.envs.simulator import Simulator, Step, with_rows
from lit_drl.errors import ConfigError, TrainingError
from lit_drl.spaces.description import MASK_KEY

_DECLARE_THE_MODE = (
    'Set metadata["autoreset_mode"] to the gymnasium.vector.AutoresetMode it follows.'
)
FINALS_TO_SUSPECT = 10


def has_python_envs(vector: Any) -> bool:
    return isinstance(vector.unwrapped, SyncVectorEnv | AsyncVectorEnv)


def inner_envs_have(vector: Any, name: str) -> bool:
    return has_python_envs(vector) and all(vector.unwrapped.call("has_wrapper_attr", name))


class VectorSimulator(Simulator):
    """In next-step mode an env spends a step on its reset, which is marked as idle.

    Gymnasium's own two vector envs can reset one env with a seed, even in next-step mode. Where
    no wrapper is in the way, they get that, and so can be restored.
    """

    def reports(self, which: np.ndarray) -> list[answers.Report]:
        keys = (answers.SUCCESS, *self.source.info_keys)
        return [
            answers.report(self._last_info(keys, index), self.source.info_keys, f" in env {index}")
            for index in which.nonzero()[0].tolist()
        ]

    def get_attr(self, name: str) -> list[Any]:
        if inner_envs_have(self.envs, name):
            return list(self.envs.unwrapped.call("get_wrapper_attr", name))
        return [attributes.read(self.envs, name)]

    def call(self, name: str, /, *args: Any, **kwargs: Any) -> list[Any]:
        if inner_envs_have(self.envs, name):
            return list(self.envs.unwrapped.call(name, *args, **kwargs))
        return [attributes.read(self.envs, name)(*args, **kwargs)]

    def _set_attr(self, name: str, value: Any) -> None:
        if inner_envs_have(self.envs, name):
            self.envs.unwrapped.set_attr(name, attributes.one_each(value, self.num_envs))
        else:
            attributes.write(self.envs, name, value)

    def _make_envs(self) -> None:
        self._lease = lease = Lease(self.source, self._build_seed)
        self.envs = envs = lease.env
        try:
            mode = self._autoreset_mode()
        except BaseException:
            lease.close()
            raise
        is_bare = has_python_envs(envs) and envs is envs.unwrapped
        self._own_mode = mode
        if is_bare and isinstance(envs, SyncVectorEnv):  # until it is closed
            envs.autoreset_mode = mode = AutoresetMode.DISABLED
        self.is_restorable = is_bare and mode != AutoresetMode.SAME_STEP
        self._mode = AutoresetMode.DISABLED if self.is_restorable else mode
        self.has_idle_steps = self._mode == AutoresetMode.NEXT_STEP
        self._reader = ObservationReader(
            self.source.name, lease.observation_space, self.spaces.observation
        )
        self._idle = np.zeros(self.num_envs, dtype=bool)
        self._info: Mapping[str, Any] = {}
        self._suspect_finals: int | None = 0  # None once one has shown itself sound
        if isinstance(envs.unwrapped, AsyncVectorEnv):  # forks start with one global state
            seeders = [
                partial(seed_this_process, self._build_seed + i) for i in range(self.num_envs)
            ]
            envs.unwrapped.set_attr("seed_global_generators", seeders)
            envs.unwrapped.call("seed_global_generators")

    def _autoreset_mode(self) -> AutoresetMode:
        name, core = self.source.name, self.envs.unwrapped
        declared = self.envs.metadata.get("autoreset_mode")
        if declared is None:
            warn(f"{name} does not say how it resets, so next-step is assumed. {_DECLARE_THE_MODE}")
        try:
            mode = AutoresetMode(declared or AutoresetMode.NEXT_STEP)
        except ValueError:
            raise ConfigError(
                f"{name} has the autoreset mode {declared!r}. {_DECLARE_THE_MODE}"
            ) from None
        if (
            mode == AutoresetMode.NEXT_STEP
            and isinstance(core, AsyncVectorEnv)
            and not core.shared_memory
        ):
            raise ConfigError(
                f"Without shared memory, {name} resets a finished env again after reset(), which "
                "would give a false transition. Set shared_memory=True, or another autoreset_mode."
            )
        return mode

    def _close_envs(self) -> None:
        if isinstance(self.envs, SyncVectorEnv):
            self.envs.autoreset_mode = self._own_mode
        self._lease.close()
        self._reader.check_bounds()

    def _reset(self, which: np.ndarray) -> None:
        is_whole = which.all()
        arguments: dict[str, Any] = {} if is_whole else {"options": {"reset_mask": which.copy()}}
        if self.is_restorable:
            arguments["seed"] = self._seeds.tolist()
        elif is_whole:
            arguments["seed"] = int(self._seeds[0])
        if is_whole:
            self._lease.streams.seed(int(self._seeds[0]))
        answer = self._run("reset", lambda given: self.envs.reset(**given), arguments)
        raw, info = answers.of_reset(answer, "")
        observation, mask = (
            self._reader.batch(raw, self.num_envs),
            self._masks(raw, info, np.zeros_like(which)),
        )
        if not is_whole:
            self._require_others_untouched(observation, which)
            observation = with_rows(self.observation, which, observation[which])
            if mask is not None and self.action_mask is not None:
                mask = with_rows(self.action_mask, which, mask[which])
        self.observation, self.action_mask = observation, mask
        self._idle = self._idle & ~which

    def _step(self, action: np.ndarray) -> Step:
        answer = answers.of_step(self._run("step", self.envs.step, action), "")
        raw, count = answer[0], self.num_envs
        score = answers.numbers("The reward", answer[1], count)
        terminated = answers.flags("terminated", answer[2], count)
        done = terminated | answers.flags("truncated", answer[3], count)
        self._info = answers.info(answer[4], "")
        before, self.observation = self.observation, self._reader.batch(raw, count)
        is_same_step = self._mode == AutoresetMode.SAME_STEP
        self.action_mask = self._masks(raw, self._info, terminated & (not is_same_step))
        reward = score.astype(np.float32)
        step = Step(self.observation, self.action_mask, score, reward, terminated, done, done)
        if is_same_step and done.any():
            self._put_finals_in(step)
            self._look_for_overwritten_finals(before[done], step.next_observation[done], done)
        elif self.has_idle_steps:
            self._mark_idle_envs(step)
        return step

    def _to_reseed(self, restarted: np.ndarray) -> np.ndarray:
        return restarted & (self._mode == AutoresetMode.DISABLED)

    def _run(self, method: str, function: Any, argument: Any) -> Any:
        try:
            return self._lease.streams.run(function, argument)
        except Exception as error:
            raise failure(method, error, "") from error

    def _mark_idle_envs(self, step: Step) -> None:
        idle, self._idle = self._idle, step.restarted
        if (idle & (step.done | (step.score != 0))).any():
            raise TrainingError(
                "The step after an episode's end gave a reward or another end, so it was not the "
                f"reset that next-step mode promises. {_DECLARE_THE_MODE}"
            )
        step.idle, step.done = idle, step.done | idle
        if self.action_mask is not None:  # a final mask may allow nothing, yet an action is due
            self.action_mask = self.action_mask | self._idle[:, None]

    def _put_finals_in(self, step: Step) -> None:
        finals, ended = self._info.get("final_obs"), step.done.nonzero()[0].tolist()
        if finals is None:
            raise TrainingError(
                'An episode ended without info["final_obs"], which same-step mode promises. Give '
                f"each ended env's last observation there. Or: {_DECLARE_THE_MODE}"
            )
        own = [_row(finals, index) for index in ended]
        step.next_observation = with_rows(
            self.observation, step.done, self._reader.each(own, ended)
        )
        if self.action_mask is not None:
            masks = [
                self._mask(self._last_info([MASK_KEY], index).get(MASK_KEY), final)
                for index, final in zip(ended, own, strict=True)
            ]
            step.next_action_mask = with_rows(self.action_mask, step.done, masks)

    def _look_for_overwritten_finals(
        self, before: np.ndarray, finals: np.ndarray, done: np.ndarray
    ) -> None:
        """Gymnasium does not copy a final observation before the reset that may reuse its array."""
        if self._suspect_finals is None:
            return
        if not np.array_equal(finals, self.observation[done]):
            self._suspect_finals = None
        elif not np.array_equal(finals, before):
            self._suspect_finals += 1
            if self._suspect_finals == FINALS_TO_SUSPECT:
                warn(
                    f'{self.source.name}: Every info["final_obs"] equals the next episode\'s first '
                    "observation. If the env writes its observations into one array, return a "
                    "copy of it, or use another autoreset_mode."
                )

    def _last_info(self, keys: Any, index: int) -> dict[str, Any]:
        """Of the latest step. In same-step mode, `info` itself is of the reset that followed."""
        final = answers.of_one_env(self._info, ["_final_info"], index).get("_final_info", True)
        info = self._info.get("final_info") if final else None
        if info is None:
            return answers.of_one_env(self._info, keys, index)
        if isinstance(info, Mapping):
            return answers.of_one_env(info, keys, index)
        return info[index] or {}

    def _masks(
        self, observation: Any, info: Mapping[str, Any], is_over: np.ndarray
    ) -> np.ndarray | None:
        if not self.spaces.has_action_mask:
            if MASK_KEY in info:
                raise TrainingError(LATE_MASK)
            return None
        envs = range(self.num_envs)
        if self.spaces.mask_source == "method":
            masks = self._ask_for_masks(is_over)
        elif self.spaces.mask_source == "observation":
            masks = [_row(observation[MASK_KEY], index) for index in envs]
        else:
            masks = [answers.of_one_env(info, [MASK_KEY], index).get(MASK_KEY) for index in envs]
        return np.array([self._mask(mask) for mask in masks])

    def _ask_for_masks(self, is_over: np.ndarray) -> Any:
        core = self.envs.unwrapped
        if holder_of(self.envs, MASK_METHOD) is not None:
            return attributes.read(self.envs, MASK_METHOD)()
        if isinstance(core, SyncVectorEnv):  # a finished game may not know what is allowed
            pairs = zip(core.envs, is_over, strict=True)
            return [None if over else attributes.read(env, MASK_METHOD)() for env, over in pairs]
        return core.call(MASK_METHOD)

    def _mask(self, mask: Any, observation: Any = None) -> np.ndarray:
        """An env that gives no mask this time allows everything."""
        if mask is None and isinstance(observation, Mapping):
            mask = observation.get(MASK_KEY)
        if mask is None:
            return np.ones(sum(self.spaces.action.sizes), dtype=bool)
        return self.spaces.action.encode_mask(mask)

    def _require_others_untouched(self, observation: np.ndarray, which: np.ndarray) -> None:
        is_own = has_python_envs(self.envs)  # a wrapper may show them anew, but they were not reset
        if not is_own and not np.array_equal(observation[~which], self.observation[~which]):
            raise TrainingError(
                'reset() changed envs that options["reset_mask"] left out. With autoreset '
                "disabled, reset only the marked envs, and return the observations of all."
            )


def _row(batch: Any, index: int) -> Any:
    """One env's share of a batch, which may be nested."""
    if isinstance(batch, Mapping):
        return {key: _row(inner, index) for key, inner in batch.items()}
    if isinstance(batch, tuple):
        return tuple(_row(inner, index) for inner in batch)
    return batch[index]
