"""A batch of envs that step together. A checkpoint restores them from their seeds and actions."""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, from_numpy

from lit_drl.envs.attributes import BEFORE_RESET, AttributeChange, AttributeLog, one_each
from lit_drl.envs.checks.faults import WORKER_DIED, warn
from lit_drl.envs.checks.step_checks import Report
from lit_drl.envs.episodes import Episode, EpisodeTable
from lit_drl.envs.history import EpisodeHistory, are_allowed
from lit_drl.envs.info_keys import reductions_of
from lit_drl.envs.source import EnvSource
from lit_drl.envs.step_infos import Info, InfoQueue
from lit_drl.envs.watchdog import OPENING, STEPPING, Watchdog
from lit_drl.errors import ConfigError, LitDRLError, TrainingError
from lit_drl.functional.arrays import Array
from lit_drl.spaces.description import Spaces

LONGEST_HISTORY = 40_000
"""The most steps since a seeded reset that a resume replays. Bounds time and memory."""


@dataclass(slots=True)
class Step:
    """One step of every env. Where an episode ended, it holds the final observation and mask."""

    next_observation: np.ndarray
    next_action_mask: np.ndarray | None
    score: np.ndarray  # the env's own reward
    reward: np.ndarray  # for learning: the score, which Atari may clip
    terminated: np.ndarray  # a terminal state, whose value is 0
    done: np.ndarray  # terminated or truncated
    restarted: np.ndarray  # the env resets: as `done`, except at a lost life in Atari
    idle: np.ndarray | None = None  # the step was only an autoreset, and is not a transition
    infos: list[Info] | None = None  # only for a simulator with an `info_queue`


class Simulator(ABC):
    """`observation` and `action_mask` are the policy's next input. Arrays are never overwritten."""

    observation: np.ndarray
    action_mask: np.ndarray | None = None
    last_reward: np.ndarray | None = None  # not stored, so None after a resume
    memories: list[Any] | None = None  # with several agents: that of the agent in each row
    frame_stack = 1  # the observation's first axis holds this many of the latest frames
    time_limit: int | None = None
    has_idle_steps = False
    is_restorable = True  # as far as is known without trying
    why_not_restorable = "this kind of vector env cannot reset one env with a seed"
    device = torch.device("cpu")  # of the tensors that it takes and gives
    info_queue: InfoQueue | None = None  # set by whoever needs the infos of training steps

    def __init__(self, source: EnvSource, spaces: Spaces, num_envs: int, seed: list[int]) -> None:
        self.source, self.spaces, self.num_envs = source, spaces, num_envs
        self.num_agents = num_envs  # that learn
        self.scores = np.zeros(num_envs)
        self.lengths = np.zeros(num_envs, dtype=np.int64)
        self.finished: list[Episode] = []
        self.is_open = False
        self.attribute_log = AttributeLog()
        self._reductions = reductions_of(source.info_keys)
        self._keys_to_check = set(self._reductions)
        self._watchdog: Watchdog | None = None
        self._rng = np.random.default_rng(seed)
        self._build_seed = int(np.random.SeedSequence(seed).generate_state(1)[0]) // 2
        self._seeds = np.zeros(num_envs, dtype=np.int64)
        self._steps_since_seed = np.zeros(num_envs, dtype=np.int64)
        self._history: deque[np.ndarray] = deque(maxlen=LONGEST_HISTORY)
        self._obeys_masks = True  # a user's own policy may not
        self._wanted: Tensor | None = None

    @abstractmethod
    def _make_envs(self) -> None: ...

    @abstractmethod
    def _close_envs(self) -> None: ...

    @abstractmethod
    def _reset(self, which: np.ndarray) -> None:
        """Reset the marked envs with their `_seeds`, and set `observation` and `action_mask`."""

    @abstractmethod
    def _step(self, action: np.ndarray) -> Step: ...

    @abstractmethod
    def _to_reseed(self, restarted: np.ndarray) -> np.ndarray:
        """Which of the envs whose episode just ended now get a seeded reset."""

    @abstractmethod
    def _replay(self) -> None:
        """Reset each env with its seed, and repeat its last `_steps_since_seed` actions."""

    @abstractmethod
    def _reports(self, which: np.ndarray) -> list[Report]:
        """For the marked envs: `is_success` and the `info_keys`, as of the latest step."""

    def _plain_infos(self) -> list[Info]:
        """Each env's info of the latest step."""
        raise self._no_python_envs()

    def run_on_envs(self, name: str, functions: Sequence[Callable[[Any], Any]]) -> list[Any]:
        """Run a picklable function for each env, on the live object that has the attribute."""
        raise self._no_python_envs()

    def raw_observations(self) -> list[Any]:
        """`observation` as each env gave it."""
        return list(self.observation.copy())

    def get_attr(self, name: str) -> list[Any]:
        raise self._no_python_envs()

    def call(self, name: str, /, *args: Any, **kwargs: Any) -> list[Any]:
        raise self._no_python_envs()

    def _set_attr(self, name: str, value: Any) -> None:
        raise self._no_python_envs()

    def set_attr(self, name: str, value: Any) -> None:
        """Set it now, and again whenever the envs are restored."""
        self._set_attr(name, value)
        will_be_replayed = self.is_restorable & (self._steps_since_seed <= LONGEST_HISTORY)
        steps = np.where(will_be_replayed, self._steps_since_seed, BEFORE_RESET)
        self.attribute_log.add(name, value, steps)

    def open(self, afresh: bool = False) -> bool:
        """Build the envs, and restore their episodes. False if those were lost.

        Envs that are already open were used for evaluation, and start new episodes.
        """
        if self.is_open:
            self.restart()
            return False
        self._watchdog = Watchdog.install()
        is_resuming = hasattr(self, "observation")
        with OPENING:
            self._make_envs()
            self.is_open = True
            if is_resuming and not afresh and self._restore():
                return True
        self._apply_attribute_log()
        self.restart()
        return not is_resuming

    def close(self) -> None:
        if self.is_open:
            self.is_open = False
            self._close_envs()
        if self._watchdog is not None:
            self._watchdog.uninstall()

    @contextmanager
    def lent(self, seed: list[int]) -> Iterator[None]:
        """Lend the envs to evaluation. Episodes in progress are lost, so call `open` afterwards."""
        own = self._rng, self.finished
        self.finished = []
        try:
            self.restart(seed)
            yield
        finally:
            self._rng, self.finished = own

    def restart(self, seed: list[int] | None = None, skip: int = 0) -> None:
        """Abandon the episodes in progress. A seed decides all that follow; `skip` some of them."""
        if seed is not None:
            self._rng = np.random.default_rng(seed)
            self._rng.integers(2**31 - 1, size=skip)
        self.scores[:], self.lengths[:], self._wanted = 0, 0, None
        try:
            with STEPPING:
                self._reseed(np.ones(self.num_envs, dtype=bool))
            self._check_mask()
        except Exception as error:
            raise self._failure(error) from original_error(error)

    def step(self, action: np.ndarray) -> Step:
        """Take a policy's actions, and reset the envs whose episode ends."""
        env_action = self.spaces.action.decode(action)
        if self.is_restorable:
            self._history.append(env_action.copy())
            if self.action_mask is not None and self._obeys_masks:
                self._obeys_masks = are_allowed(self.spaces.action, env_action, self.action_mask)
        self._steps_since_seed += 1
        try:
            with STEPPING:
                step = self._step(env_action)
            if self.info_queue is not None:
                step.infos = self._plain_infos()
            if not all(map(math.isfinite, step.reward.tolist())):
                env = np.flatnonzero(~np.isfinite(step.reward))[0]
                raise TrainingError(f"The reward is NaN or infinite in env {env}.")
            self.last_reward = step.reward
            self.scores += step.score
            self.lengths += 1 if step.idle is None else ~step.idle
            if np.count_nonzero(step.restarted):
                self._end_episodes(step.restarted)
            self._check_mask()
        except Exception as error:
            raise self._failure(error) from original_error(error)
        return step

    # What training uses

    def generator(self, seed: list[int]) -> np.random.Generator:
        """For the draws of a module that learns in these envs."""
        return np.random.default_rng(seed)

    def current(self) -> dict[str, Tensor]:
        """The policy's next input: "observation", and "action_mask" if the env has masks."""
        tensors = {"observation": from_numpy(self.observation)}
        if self.action_mask is not None:
            tensors["action_mask"] = from_numpy(self.action_mask)
        return tensors

    def progress(self) -> tuple[Array, Array | None]:
        """The steps of each episode so far, and the latest rewards if they are known."""
        return self.lengths, self.last_reward

    def step_tensors(self, action: Tensor) -> dict[str, Tensor]:
        """`step`, with the keys that a rollout has."""
        step = self.step(action.numpy())
        tensors = {
            "reward": from_numpy(step.reward),
            "terminated": from_numpy(step.terminated),
            "done": from_numpy(step.done),
            "next_observation": from_numpy(step.next_observation),
        }
        if step.next_action_mask is not None:
            tensors["next_action_mask"] = from_numpy(step.next_action_mask)
        if step.restarted is not step.done:
            tensors["restarted"] = from_numpy(step.restarted)
        if step.idle is not None:
            tensors["idle"] = from_numpy(step.idle)
        if step.infos is not None and self.info_queue is not None:
            tensors["info_number"] = torch.full((self.num_envs,), self.info_queue.put(step.infos))
        return tensors

    def stagger(self) -> None:  # noqa: B027
        """After a restart, put the envs at different steps of their episodes, if that can be."""

    def end_rollout(self) -> None:  # noqa: B027
        """Do what was put off so that no step had to wait for a device."""

    def count_only(self, wanted: Tensor | None) -> None:
        """Until the next restart, report the episodes of the marked envs alone."""
        self._wanted = wanted

    def take_episodes(self) -> EpisodeTable:
        """Those that have ended since the last call."""
        finished, self.finished = self.finished, []
        return EpisodeTable.of(finished)

    # Episodes in progress

    def episodes_so_far(self, which: np.ndarray, are_over: bool = False) -> dict[int, Episode]:
        """The current episodes of the marked envs, by env index."""
        reports = [self._complete_report(report, are_over) for report in self._reports(which)]
        return {
            env: Episode(self.scores.item(env), self.lengths.item(env), report)
            for env, report in zip(which.nonzero()[0].tolist(), reports, strict=True)
        }

    def state_dict(self) -> dict[str, Any]:
        arrays = {
            "observation": self.observation,
            "scores": self.scores,
            "lengths": self.lengths,
            "seeds": self._seeds,
            "steps_since_seed": self._steps_since_seed,
            "history": np.array(self._history, dtype=self.spaces.action.dtype),
        }
        return {name: torch.tensor(array) for name, array in arrays.items()} | {
            "rng": self._rng.bit_generator.state,
            "finished": [tuple(episode) for episode in self.finished],
            "build_seed": self._build_seed,
            "settings": self.attribute_log.state_dict(),
            "obeys_masks": self._obeys_masks,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Takes effect at `open`."""
        self.observation = state["observation"].numpy()
        self.scores, self.lengths = state["scores"].numpy(), state["lengths"].numpy()
        self._seeds = state["seeds"].numpy()
        self._steps_since_seed = state["steps_since_seed"].numpy()
        self._history = deque(state["history"].numpy(), maxlen=LONGEST_HISTORY)
        self._rng.bit_generator.state = state["rng"]
        self.finished = [Episode(*episode) for episode in state["finished"]]
        self._build_seed = state["build_seed"]
        self.attribute_log.load_state_dict(state["settings"])
        self._obeys_masks = state.get("obeys_masks", True)

    def _apply_attribute_log(self) -> None:
        for name, value, _ in self.attribute_log:
            self._set_attr(name, value)

    def _no_python_envs(self) -> ConfigError:
        return ConfigError(
            f"{self.source.name} has no Python envs inside. Pass a callable that makes one."
        )

    def _end_episodes(self, restarted: np.ndarray) -> None:
        for env, episode in self.episodes_so_far(restarted, are_over=True).items():
            if self._wanted is None or self._wanted[env]:
                self.finished.append(episode)
            self.scores[env] = self.lengths[env] = 0
        which = self._to_reseed(restarted)
        if np.count_nonzero(which):
            with STEPPING:
                self._reseed(which)

    def _complete_report(self, report: Report, is_over: bool) -> Report:
        """A sum over no steps is 0. A key that may be misspelt gets one warning."""
        for key in sorted(self._keys_to_check) if is_over else ():
            reduction = self._reductions[key]
            if key not in report:
                outcome = "its sum is 0" if reduction == "sum" else "it is left out of that metric"
                step = "its last step" if reduction == "last" else "any step"
                warn(
                    f"An episode of {self.source.name} ended without {key!r} in its info at "
                    f"{step}, so {outcome}. Check info_keys."
                )
            if key not in report or reduction == "sum":  # a cost may be given only when it is due
                self._keys_to_check.remove(key)
        return {key: 0.0 for key, how in self._reductions.items() if how == "sum"} | report

    def _reseed(self, which: np.ndarray) -> None:
        for env in which.nonzero()[0].tolist():
            self._seeds[env], self._steps_since_seed[env] = self._rng.integers(2**31 - 1), 0
        self.attribute_log.start_episodes(which)
        for _ in range(len(self._history) - max(self._steps_since_seed.tolist())):
            self._history.popleft()
        self._reset(which)

    def _restore(self) -> bool:
        if not self.is_restorable or self._steps_since_seed.max() > len(self._history):
            return False
        expected = self.observation
        try:
            self._replay()
        except Exception:
            # An env that its seed does not determine may refuse an action that it once took.
            self.is_open = False
            self._close_envs()
            self._make_envs()
            self.is_open = True
            return False
        return np.array_equal(self.observation, expected)

    def _episode_histories(self, changes: Sequence[AttributeChange]) -> list[EpisodeHistory]:
        """What happened to each env since its seeded reset."""
        actions, histories = np.array(self._history), []
        values = [one_each(change.value, self.num_envs) for change in changes]
        for env, steps in enumerate(self._steps_since_seed):
            own_changes = [
                (int(change.steps[env]), change.name, value[env])
                for change, value in zip(changes, values, strict=True)
            ]
            own = actions[-steps:, env] if steps else actions[:0]
            seed = int(self._seeds[env])
            histories.append(EpisodeHistory(seed, own, own_changes, self._obeys_masks))
        return histories

    def _merge_reset_rows(
        self, which: np.ndarray, observation: np.ndarray, mask: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The current observations and masks, with new rows for the envs that were reset."""
        if mask is not None and self.action_mask is not None:
            mask = with_rows(self.action_mask, which, mask)
        return with_rows(self.observation, which, observation), mask

    def _check_mask(self) -> None:
        if self.action_mask is not None:
            self.spaces.action.require_a_choice(self.action_mask)

    def _failure(self, error: Exception) -> TrainingError:
        if isinstance(error, LitDRLError):
            reason = str(error)
        elif isinstance(error, EOFError | ConnectionError):
            reason = WORKER_DIED
        else:
            reason = f"stepping raised {type(error).__name__}: {error}"
        return TrainingError(f"{self.source.name}: {reason}")


def original_error(error: Exception) -> BaseException | None:
    """The exception that holds the env's own traceback."""
    return error.__cause__ if isinstance(error, LitDRLError) else error


def with_rows(array: np.ndarray, which: np.ndarray, rows: Any) -> np.ndarray:
    """A copy with the marked rows replaced."""
    array = array.copy()
    array[which] = rows
    return array
