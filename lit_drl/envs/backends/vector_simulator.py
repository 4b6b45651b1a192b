"""A user's own VectorEnv, in any of Gymnasium's three autoreset modes."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv

from lit_drl.envs import attributes, processes
from lit_drl.envs.backends import vector_steps
from lit_drl.envs.backends.checked_env import CheckedSteps
from lit_drl.envs.backends.inner_envs import run_on_each
from lit_drl.envs.backends.vector_steps import VectorInfoTotals, VectorMasks
from lit_drl.envs.checks import step_checks
from lit_drl.envs.checks.autoreset import DECLARE_THE_MODE, FinalObservationCheck, mode_of
from lit_drl.envs.checks.faults import failure
from lit_drl.envs.global_random import seed_this_process
from lit_drl.envs.history import EpisodeHistory
from lit_drl.envs.info_keys import InfoKeys, InfoTotals
from lit_drl.envs.layers import has_python_envs, holder_of, inner_envs_have
from lit_drl.envs.open_env import OpenEnv
from lit_drl.envs.simulator import Simulator, Step, with_rows
from lit_drl.envs.step_infos import Info, plain_info
from lit_drl.envs.watchdog import CALLING
from lit_drl.errors import TrainingError
from lit_drl.spaces.description import Spaces


class VectorSimulator(Simulator):
    """In next-step mode an env spends a step on its reset, which is marked as idle.

    SyncVectorEnv and AsyncVectorEnv can reset one env with a seed, even in next-step mode. Unless
    they are wrapped, we reset them that way, so that a resume can restore them.
    """

    def _reports(self, which: np.ndarray) -> list[step_checks.Report]:
        return self._totals.reports(which)

    def _plain_infos(self) -> list[Info]:
        envs = range(self.num_envs)
        return [plain_info(vector_steps.whole_info_of_step(self._info, env)) for env in envs]

    def run_on_envs(self, name: str, functions: Sequence[Callable[[Any], Any]]) -> list[Any]:
        with CALLING:
            if holder_of(self.envs, name) is None and has_python_envs(self.envs):
                return run_on_each(self.envs, functions)
            return [function(self.envs) for function in functions]

    def raw_observations(self) -> list[Any]:
        sets = {part.set_path for part in self.spaces.observation.set_parts}
        return [vector_steps.row(self._raw, env, sets) for env in range(self.num_envs)]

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
        self._open_env = open_env = OpenEnv(self.source, self._build_seed)
        self.envs = envs = open_env.env
        try:
            open_env.require(self.spaces)
            mode = mode_of(envs, self.source.name)
        except BaseException:
            open_env.close()
            raise
        is_unwrapped = type(envs).step in (SyncVectorEnv.step, AsyncVectorEnv.step)
        self._own_mode = mode
        if is_unwrapped and isinstance(envs, SyncVectorEnv):  # until it is closed
            envs.autoreset_mode = mode = AutoresetMode.DISABLED
        self.is_restorable = is_unwrapped and mode != AutoresetMode.SAME_STEP
        self._mode = AutoresetMode.DISABLED if self.is_restorable else mode
        self.has_idle_steps = self._mode == AutoresetMode.NEXT_STEP
        self._reader = open_env.reader(self.spaces.observation)
        self._masks = VectorMasks(envs, self.spaces)
        self._idle = np.zeros(self.num_envs, dtype=bool)
        self._info: Mapping[str, Any] = {}
        self._final_check = FinalObservationCheck(self.source.name)
        self._totals = VectorInfoTotals(self.source.info_keys, self.num_envs)
        if isinstance(envs.unwrapped, AsyncVectorEnv):
            parent = None if self.source.is_instance else os.getpid()
            seeds = range(self._build_seed, self._build_seed + self.num_envs)
            run_on_each(envs, [partial(_prepare_worker, seed, parent) for seed in seeds])

    def _close_envs(self) -> None:
        if isinstance(self.envs, SyncVectorEnv):
            self.envs.autoreset_mode = self._own_mode
        self._open_env.close()
        self._reader.check_bounds()

    def _reset(self, which: np.ndarray) -> None:
        is_whole = which.all()
        arguments: dict[str, Any] = {} if is_whole else {"options": {"reset_mask": which.copy()}}
        if self.is_restorable:
            arguments["seed"] = self._seeds.tolist()
        elif is_whole:
            arguments["seed"] = int(self._seeds[0])
        if is_whole:
            self._open_env.streams.seed(int(self._seeds[0]))
        result = self._run("reset", lambda given: self.envs.reset(**given), arguments)
        raw, info = step_checks.of_reset(result, "")
        self._raw = raw
        observation = self._reader.batch(raw, self.num_envs)
        mask = self._masks.read(raw, info, np.zeros_like(which))
        if not is_whole:
            self._require_others_untouched(observation, which)
            own_mask = None if mask is None else mask[which]
            observation, mask = self._merge_reset_rows(which, observation[which], own_mask)
        self.observation, self.action_mask = observation, mask
        self._idle = self._idle & ~which
        self._totals.clear(which)

    def _step(self, action: np.ndarray) -> Step:
        given = self.spaces.action.for_vector_env(action)
        result = step_checks.of_step(self._run("step", self.envs.step, given), "")
        raw, count = result[0], self.num_envs
        self._raw = raw
        score = step_checks.numbers("The reward", result[1], count)
        terminated = step_checks.flags("terminated", result[2], count)
        done = terminated | step_checks.flags("truncated", result[3], count)
        self._info = step_checks.info(result[4], "")
        before, self.observation = self.observation, self._reader.batch(raw, count)
        is_same_step = self._mode == AutoresetMode.SAME_STEP
        is_over = terminated & (not is_same_step)
        self.action_mask = self._masks.read(raw, self._info, is_over)
        reward = score.astype(np.float32)
        step = Step(self.observation, self.action_mask, score, reward, terminated, done, done)
        if is_same_step and done.any():
            self._insert_final_observations(step)
            self._final_check.check(
                before[done], step.next_observation[done], self.observation[done]
            )
        elif self.has_idle_steps:
            self._mark_idle_envs(step)
        self._totals.add(self._info, step.restarted, step.idle)
        return step

    def _replay(self) -> None:
        """Each env is stepped by itself, since their episodes have different lengths."""
        changes = []
        for change in self.attribute_log:
            if inner_envs_have(self.envs, change.name):
                changes.append(change)
            else:
                self._set_attr(change.name, change.value)
        histories = self._episode_histories(changes)
        set_early = partial(attributes.apply_changes, after_steps=attributes.BEFORE_RESET)
        run_on_each(self.envs, [partial(set_early, changes=each.changes) for each in histories])
        self._reset(np.ones(self.num_envs, dtype=bool))
        masks = [None] * self.num_envs if self.action_mask is None else self.action_mask
        repeats = [
            partial(_repeat, self.spaces, self.source.info_keys, env, masks[env], history)
            for env, history in enumerate(histories)
        ]
        results = self._open_env.streams.run(partial(run_on_each, self.envs), repeats)
        observations, last_masks, self._totals.of_env = map(list, zip(*results, strict=True))
        if stepped := self._steps_since_seed.nonzero()[0].tolist():
            rows = self._reader.each([observations[env] for env in stepped], stepped)
            self.observation = with_rows(self.observation, self._steps_since_seed > 0, rows)
        if self.action_mask is not None:
            self.action_mask = np.array(last_masks)

    def _to_reseed(self, restarted: np.ndarray) -> np.ndarray:
        return restarted & (self._mode == AutoresetMode.DISABLED)

    def _run(self, method: str, function: Any, argument: Any) -> Any:
        try:
            return self._open_env.streams.run(function, argument)
        except Exception as error:
            raise failure(method, error, "") from error

    def _mark_idle_envs(self, step: Step) -> None:
        idle, self._idle = self._idle, step.restarted
        is_wrapped = self.envs is not self.envs.unwrapped  # a wrapper may shift every reward
        if (idle & (step.done | ((step.score != 0) & (not is_wrapped)))).any():
            raise TrainingError(
                "The step after an episode's end gave a reward or another end, so it was not the "
                f"reset that next-step mode promises. {DECLARE_THE_MODE}"
            )
        step.idle, step.done = idle, step.done | idle
        step.score[idle] = step.reward[idle] = 0
        if self.action_mask is not None:  # a final mask may allow nothing, yet we must act
            self.action_mask = self.action_mask | self._idle[:, None]

    def _insert_final_observations(self, step: Step) -> None:
        finals, ended = self._info.get("final_obs"), step.done.nonzero()[0].tolist()
        if finals is None:
            raise TrainingError(
                'An episode ended without info["final_obs"], which same-step mode promises. Give '
                f"each ended env's last observation there. Or: {DECLARE_THE_MODE}"
            )
        own = [vector_steps.row(finals, env) for env in ended]
        step.next_observation = with_rows(
            self.observation, step.done, self._reader.each(own, ended)
        )
        if self.action_mask is not None:
            masks = [
                self._masks.final(final, self._info, env)
                for env, final in zip(ended, own, strict=True)
            ]
            step.next_action_mask = with_rows(self.action_mask, step.done, masks)

    def _require_others_untouched(self, observation: np.ndarray, which: np.ndarray) -> None:
        is_own = has_python_envs(self.envs)  # then only a wrapper can have changed them
        if not is_own and not np.array_equal(observation[~which], self.observation[~which]):
            raise TrainingError(
                'reset() changed envs that options["reset_mask"] left out. With autoreset '
                "disabled, reset only the marked envs, and return the observations of all."
            )


# These run where the inner env is, which may be a worker process.


def _prepare_worker(seed: int, parent_pid: int | None, env: Any) -> None:
    seed_this_process(seed)  # a fork starts with its siblings' state
    if parent_pid is not None:
        processes.exit_with_parent(parent_pid)


def _repeat(
    spaces: Spaces,
    info_keys: InfoKeys,
    index: int,
    first_mask: np.ndarray | None,
    history: EpisodeHistory,
    env: Any,
) -> tuple[Any, np.ndarray | None, InfoTotals]:
    steps = CheckedSteps(env, spaces, info_keys, index)
    steps.action_mask = first_mask
    return steps.repeat(history), steps.action_mask, steps.totals
