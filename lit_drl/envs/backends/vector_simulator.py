"""A user's own VectorEnv, in any of Gymnasium's three autoreset modes."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv

from lit_drl.envs import attributes
from lit_drl.envs.backends import vector_steps
from lit_drl.envs.backends.vector_steps import VectorMasks
from lit_drl.envs.checks import step_checks
from lit_drl.envs.checks.autoreset import DECLARE_THE_MODE, FinalsWatch, mode_of
from lit_drl.envs.checks.faults import failure
from lit_drl.envs.global_random import seed_this_process
from lit_drl.envs.layers import has_python_envs, inner_envs_have
from lit_drl.envs.open_env import OpenEnv
from lit_drl.envs.simulator import Simulator, Step, with_rows
from lit_drl.errors import TrainingError


class VectorSimulator(Simulator):
    """In next-step mode an env spends a step on its reset, which is marked as idle.

    Gymnasium's own two vector envs can reset one env with a seed, even in next-step mode. Where
    no wrapper is in the way, they get that, and so can be restored.
    """

    def _reports(self, which: np.ndarray) -> list[step_checks.Report]:
        keys, reports = self.source.info_keys, []
        for env in which.nonzero()[0].tolist():
            info = vector_steps.info_of_step(self._info, (step_checks.SUCCESS, *keys), env)
            reports.append(step_checks.report(info, keys, f" in env {env}"))
        return reports

    def raw_observations(self) -> list[Any]:
        return [vector_steps.row(self._raw, env) for env in range(self.num_envs)]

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
        is_bare = has_python_envs(envs) and envs is envs.unwrapped
        self._own_mode = mode
        if is_bare and isinstance(envs, SyncVectorEnv):  # until it is closed
            envs.autoreset_mode = mode = AutoresetMode.DISABLED
        self.is_restorable = is_bare and mode != AutoresetMode.SAME_STEP
        self._mode = AutoresetMode.DISABLED if self.is_restorable else mode
        self.has_idle_steps = self._mode == AutoresetMode.NEXT_STEP
        self._reader = open_env.reader(self.spaces.observation)
        self._masks = VectorMasks(envs, self.spaces)
        self._idle = np.zeros(self.num_envs, dtype=bool)
        self._info: Mapping[str, Any] = {}
        self._finals_watch = FinalsWatch(self.source.name)
        if isinstance(envs.unwrapped, AsyncVectorEnv):  # forks start with one global state
            seeders = [
                partial(seed_this_process, self._build_seed + i) for i in range(self.num_envs)
            ]
            envs.unwrapped.set_attr("seed_global_generators", seeders)
            envs.unwrapped.call("seed_global_generators")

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
        answer = self._run("reset", lambda given: self.envs.reset(**given), arguments)
        raw, info = step_checks.of_reset(answer, "")
        self._raw = raw
        observation = self._reader.batch(raw, self.num_envs)
        mask = self._masks.read(raw, info, np.zeros_like(which))
        if not is_whole:
            self._require_others_untouched(observation, which)
            own_mask = None if mask is None else mask[which]
            observation, mask = self._with_others(which, observation[which], own_mask)
        self.observation, self.action_mask = observation, mask
        self._idle = self._idle & ~which

    def _step(self, action: np.ndarray) -> Step:
        answer = step_checks.of_step(self._run("step", self.envs.step, action), "")
        raw, count = answer[0], self.num_envs
        self._raw = raw
        score = step_checks.numbers("The reward", answer[1], count)
        terminated = step_checks.flags("terminated", answer[2], count)
        done = terminated | step_checks.flags("truncated", answer[3], count)
        self._info = step_checks.info(answer[4], "")
        before, self.observation = self.observation, self._reader.batch(raw, count)
        is_same_step = self._mode == AutoresetMode.SAME_STEP
        is_over = terminated & (not is_same_step)
        self.action_mask = self._masks.read(raw, self._info, is_over)
        reward = score.astype(np.float32)
        step = Step(self.observation, self.action_mask, score, reward, terminated, done, done)
        if is_same_step and done.any():
            self._put_finals_in(step)
            self._finals_watch.look(
                before[done], step.next_observation[done], self.observation[done]
            )
        elif self.has_idle_steps:
            self._mark_idle_envs(step)
        return step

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
        if self.action_mask is not None:  # a final mask may allow nothing, yet an action is due
            self.action_mask = self.action_mask | self._idle[:, None]

    def _put_finals_in(self, step: Step) -> None:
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
        is_own = has_python_envs(self.envs)  # a wrapper may show them anew, but they were not reset
        if not is_own and not np.array_equal(observation[~which], self.observation[~which]):
            raise TrainingError(
                'reset() changed envs that options["reset_mask"] left out. With autoreset '
                "disabled, reset only the marked envs, and return the observations of all."
            )
