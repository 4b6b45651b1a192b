"""Asking a goal env for the rewards and terminations that other goals would have given."""

import dis
import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lit_drl.envs import attributes
from lit_drl.envs.layers import holder_of
from lit_drl.envs.simulator import Simulator
from lit_drl.envs.step_infos import MAX_ENTRIES, Info, InfoQueue
from lit_drl.errors import ConfigError, TrainingError

REWARD, TERMINATED = "compute_reward", "compute_terminated"
SMALLEST_TEST_BATCH = 8  # a smaller one may get the right results by chance


class GoalSteps(NamedTuple):
    """What the env's goal methods need to know of some steps, besides the desired goals."""

    achieved: np.ndarray
    env: np.ndarray  # the index of the env that took each step
    info: np.ndarray  # of dicts

    def rows(self, index: np.ndarray) -> "GoalSteps":
        return GoalSteps(*(column[index] for column in self))


class GoalJudge:
    """Calls `compute_reward` and `compute_terminated` on the live env that took each step."""

    def __init__(self) -> None:
        self.env_name = ""
        self.info_queue: InfoQueue | None = None  # None unless a method reads its `info`
        self._methods: dict[str, _GoalMethod] = {}

    def connect(self, simulator: Simulator) -> None:
        self.env_name = simulator.source.name
        methods = (_GoalMethod(simulator, name) for name in (REWARD, TERMINATED))
        self._methods = {method.name: method for method in methods if method.exists}
        if REWARD not in self._methods:
            raise self._no_reward_method()
        if any(method.reads_info for method in self._methods.values()):
            self.info_queue = simulator.info_queue = simulator.info_queue or InfoQueue()

    def rewards(self, steps: GoalSteps, desired: np.ndarray) -> np.ndarray:
        rewards = self._methods[REWARD](steps, desired)
        if rewards is None:
            raise self._no_reward_method()
        return rewards

    def terminations(self, steps: GoalSteps, desired: np.ndarray) -> np.ndarray | None:
        """None if the env has no `compute_terminated`, or does not implement it."""
        if TERMINATED in self._methods:
            if (flags := self._methods[TERMINATED](steps, desired)) is not None:
                return flags != 0
            del self._methods[TERMINATED]
        return None

    def _no_reward_method(self) -> ConfigError:
        return ConfigError(
            f"hindsight needs {self.env_name} to have a method "
            "compute_reward(achieved_goal, desired_goal, info) that returns a number."
        )


class _GoalMethod:
    """Some envs take a batch of goals, and some give a wrong result for one without an error."""

    def __init__(self, simulator: Simulator, name: str) -> None:
        self._simulator, self.name = simulator, name
        inspections = [partial(_reads_info, name)] * simulator.num_envs
        found = simulator.run_on_envs(name, inspections)
        self.exists, self.reads_info = None not in found, any(found)
        # There is no convention for a batch of infos.
        self._takes_batches: bool | None = False if self.reads_info else None

    def __call__(self, steps: GoalSteps, desired: np.ndarray) -> np.ndarray | None:
        """None if the method is not implemented."""
        order = np.argsort(steps.env, kind="stable")
        ends = np.bincount(steps.env, minlength=self._simulator.num_envs).cumsum()
        calls = [
            partial(_call, self.name, self._takes_batches, *own)
            for own in (
                (steps.achieved[rows], desired[rows], steps.info[rows].tolist())
                for rows in np.split(order, ends[:-1])
            )
        ]
        by_env, verdicts = zip(*self._simulator.run_on_envs(self.name, calls), strict=True)
        if any(values is None for values in by_env):
            return None
        if known := [verdict for verdict in verdicts if verdict is not None]:
            self._takes_batches = all(known)
        values = np.empty(len(order), dtype=np.float32)
        values[order] = np.concatenate(by_env)
        return values


# These run where the env is, which may be a worker process.


def _reads_info(name: str, env: Any) -> bool | None:
    """False only if the method's code never names its third argument. None without the method."""
    holder = holder_of(env, name)
    method = None if holder is None else getattr(holder, name)
    if not callable(method):
        return None
    code, position = getattr(method, "__code__", None), 2 + inspect.ismethod(method)
    if code is None or code.co_argcount <= position or {"locals", "vars"} & set(code.co_names):
        return True
    info = code.co_varnames[position]
    operands = (instruction.argval for instruction in dis.get_instructions(code))
    return any(info in each if isinstance(each, tuple) else info == each for each in operands)


def _call(
    name: str,
    takes_batches: bool | None,
    achieved: np.ndarray,
    desired: np.ndarray,
    infos: Sequence[Info],
    env: Any,
) -> tuple[np.ndarray | None, bool | None]:
    """The method's results, and whether it takes batches, as far as that is known now."""
    if not len(achieved):
        return np.zeros(0, dtype=np.float32), takes_batches
    method = attributes.read(env, name)
    if takes_batches and (batched := _call_on_batch(method, achieved, desired)) is not None:
        return batched, True
    try:
        results = [*map(method, achieved, desired, map(dict, infos))]
        if all(result is None or result is NotImplemented for result in results):
            return None, takes_batches
        values = np.array(results, dtype=np.float32).reshape(len(achieved))
    except NotImplementedError:
        return None, takes_batches
    except Exception as error:
        raise TrainingError(
            f"{name}() raised {type(error).__name__}: {error}. With hindsight it must return one "
            "number for two goals and the step's info. That info keeps only numbers, strings, and "
            f"dicts, lists and arrays of them, with up to {MAX_ENTRIES:,} entries."
        ) from error
    # Only results that differ can show that it tells the goals of a batch apart.
    if takes_batches is None and len(values) >= SMALLEST_TEST_BATCH and np.ptp(values) > 0:
        batched = _call_on_batch(method, achieved, desired)
        takes_batches = batched is not None and np.array_equal(batched, values)
    return values, takes_batches


def _call_on_batch(
    method: Callable[..., Any], achieved: np.ndarray, desired: np.ndarray
) -> np.ndarray | None:
    try:
        values = np.asarray(method(achieved, desired, {}), dtype=np.float32)
    except Exception:
        return None
    return values if values.shape == (len(achieved),) else None
