"""A batched simulator in torch. Its steps stay on its device, and never wait for it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lit_drl.envs import attributes
from lit_drl.envs.backends.checked_env import MASK_METHOD
from lit_drl.envs.backends.vector_steps import row
from lit_drl.envs.checks.faults import failure, warn
from lit_drl.envs.checks.step_checks import Report
from lit_drl.envs.episodes import Episode, EpisodeTable
from lit_drl.envs.open_env import OpenEnv
from lit_drl.envs.simulator import Simulator, Step, original_error
from lit_drl.envs.source import EnvSource
from lit_drl.envs.tensors.base import Info, Outcome, TensorEnv
from lit_drl.envs.tensors.isolation import TorchStreams, plain_torch
from lit_drl.envs.tensors.reader import LaterChecks, TensorReader
from lit_drl.envs.tensors.specs import as_arrays, as_tensors
from lit_drl.envs.tensors.totals import EpisodeTotals
from lit_drl.envs.watchdog import STEPPING
from lit_drl.errors import LitDRLError, TrainingError
from lit_drl.functional.arrays import Array, to_numpy
from lit_drl.functional.draws import DeviceGenerator
from lit_drl.spaces.action_tensors import ActionDecoder
from lit_drl.spaces.description import MASK_KEY, Spaces

SHORTEST_STAGGERED_EPISODE = 100
_NO_FINAL_OBSERVATION = (
    "does not give the observation that an episode ends in, so a time limit bootstraps from the "
    'one before its last step. For exact values, put it in the info as "final_obs".'
)


class TensorSimulator(Simulator):
    """Training and validation use `current` and `step_tensors`.

    The base class's `step`, and the NumPy arrays that it keeps, serve tools such as `record`.
    """

    is_restorable = False
    why_not_restorable = "the state of a batched simulator is not saved"

    def __init__(
        self, source: EnvSource, spaces: Spaces, num_envs: int, seed: list[int], env: TensorEnv
    ) -> None:
        super().__init__(source, spaces, env.num_envs or num_envs, seed)
        self.env, self.device, self.time_limit = env, env.device, env.time_limit
        with plain_torch(self.device):
            self._reader = TensorReader(spaces, self.num_envs, self.device)
            self._totals = EpisodeTotals(self.num_envs, self.device, self._reductions)
            self._decode = ActionDecoder(spaces.action, self.device)
        self._streams, self._warnings = TorchStreams(self.device), LaterChecks()
        self._unread: list[tuple[Tensor, Tensor]] = []  # each step's rows, and which have ended
        self._ended = EpisodeTable()

    # On the device

    def generator(self, seed: list[int]) -> np.random.Generator:
        return DeviceGenerator(seed, self.device)

    def current(self) -> dict[str, Tensor]:
        return dict(self._current)

    def progress(self) -> tuple[Array, Array | None]:
        return self._totals.lengths, self._last_reward

    def step_tensors(self, action: Tensor) -> dict[str, Tensor]:
        with self._stepping():
            step, ended = self._advance(self._decode(action))
        ended = ended if self._wanted is None else ended & self._wanted
        self._unread.append((self._totals.rows, ended))
        return step

    def end_rollout(self) -> None:
        with self._stepping():
            self._report_faults()
        rows, ended = (torch.stack(each) for each in zip(*self._unread, strict=True))
        self._unread.clear()
        self._ended += self._totals.table(rows[ended])

    def take_episodes(self) -> EpisodeTable:
        table, self._ended = self._ended, EpisodeTable()
        if len(table):
            self._complete_report(dict.fromkeys(table.info, 0.0), is_over=True)  # for its warning
            for key in (key for key, how in self._reductions.items() if how == "sum"):
                given = table.info.get(key, [])
                table.info[key] = given + [0.0] * (len(table) - len(given))
        return table

    def stagger(self) -> None:
        """Shorten each env's first episode at random, or all would be at the same step for ever."""
        with self._stepping():
            steps, limit = self.env.episode_steps(), self.time_limit or 0
            if steps is not None and limit >= SHORTEST_STAGGERED_EPISODE:
                steps.random_(limit)
                self._totals.is_whole = self._totals.is_whole & (steps.flatten() == 0)

    def play_round(
        self, choose: Callable[[Simulator], Array], wanted: int, limit: int
    ) -> list[Episode]:
        """The first whole episode of each of `wanted` envs, cut off after `limit` steps."""
        totals, playing = self._totals, torch.arange(self.num_envs, device=self.device) < wanted
        rows = None
        while playing.any():
            action = torch.as_tensor(choose(self)).to(self.device)
            with self._stepping():
                _, ended = self._advance(self._decode(action))
                self._report_faults()
            # An episode that was joined late gets twice as long to end by itself.
            ended = ended | (totals.lengths >= torch.where(totals.is_whole, limit, 2 * limit))
            rows = totals.rows if rows is None else totals.rows.where(playing[:, None], rows)
            playing = playing & ~ended
        assert rows is not None
        episodes = totals.episodes(rows[:wanted])
        return [each._replace(info=self._complete_report(each.info, True)) for each in episodes]

    def _advance(self, env_action: Any) -> tuple[dict[str, Tensor], Tensor]:
        """The step, and which envs have ended a whole episode."""
        outcome: Outcome = self._run("step", self.env.step, env_action)
        reader, done = self._reader, outcome.done
        final_parts, final_mask = self._parts, self._current.get("action_mask")
        if outcome.final_observation is not None:
            final_parts = reader.final_parts(outcome.final_observation, self._parts)
            final_mask = self._mask(outcome.final_observation, outcome.final_info, is_final=True)
        elif not self.env.has_warned:
            self._warnings.note_if_any(_NO_FINAL_OBSERVATION, done & ~outcome.terminated)
        self._observe(outcome.observation, outcome.info)
        pairs = zip(final_parts, self._parts, strict=True)
        step = {
            "reward": reader.reward(outcome.reward),
            "terminated": outcome.terminated,
            "done": done,
            "next_observation": reader.encode([_where(done, *pair) for pair in pairs]),
        }
        if final_mask is not None:
            step["next_action_mask"] = _where(done, final_mask, self._current["action_mask"])
        self._last_reward: Tensor | None = step["reward"]
        return step, self._totals.add(step["reward"], done, outcome.final_info)

    def _observe(self, observation: Any, info: Info) -> None:
        self._raw, self._parts = observation, self._reader.parts(observation)
        self._current = {"observation": self._reader.encode(self._parts)}
        if (mask := self._mask(observation, info)) is not None:
            self._reader.require_a_choice(mask)
            self._current["action_mask"] = mask

    def _mask(self, observation: Any, info: Info, is_final: bool = False) -> Tensor | None:
        if not self.spaces.has_action_mask:
            return None
        if self.spaces.mask_source == "observation":
            return self._reader.mask(observation[MASK_KEY])
        if self.spaces.mask_source == "info":
            return self._reader.mask(info.get(MASK_KEY))
        return self._reader.mask(None if is_final else self.call(MASK_METHOD)[0])

    def _report_faults(self) -> None:
        if faults := self._reader.faults.take():
            raise TrainingError(faults[0])
        for message in self._warnings.take():
            self.env.has_warned = True
            warn(f"{self.source.name} {message}")

    @contextmanager
    def _stepping(self) -> Iterator[None]:
        try:
            with STEPPING, self._streams.in_use():
                yield
        except Exception as error:
            raise self._failure(error) from original_error(error)

    def _run(self, method: str, function: Callable[[Any], Any], argument: Any) -> Any:
        try:
            return self._open_env.streams.run(function, argument)
        except LitDRLError:
            raise
        except Exception as error:
            self._report_faults()  # a NaN that the env gave earlier may have come back as an action
            raise failure(method, error, "") from error

    # Opening, resetting and saving

    def _make_envs(self) -> None:
        self._open_env = OpenEnv(self.source, self._build_seed)
        try:
            self._open_env.require(self.spaces)
        except BaseException:
            self._open_env.close()
            raise

    def _close_envs(self) -> None:
        self._open_env.close()

    def _reseed(self, which: np.ndarray) -> None:
        self._seeds[:] = self._rng.integers(2**31 - 1)
        self._reset(which)

    def _reset(self, which: np.ndarray) -> None:
        seed = int(self._seeds[0])
        self._streams.seed(seed)
        self._open_env.streams.seed(seed)
        with self._streams.in_use():
            observation, info, is_new = self._run(
                "reset", lambda given: self.env.reset(given, self.num_envs), seed
            )
            self._observe(observation, info)
            self._totals.start(is_new)
            self._report_faults()
        self._last_reward = None
        self._copy_to_host()

    def _to_reseed(self, restarted: np.ndarray) -> np.ndarray:
        return np.zeros_like(restarted)

    def _replay(self) -> None:
        raise NotImplementedError(self.why_not_restorable)

    def state_dict(self) -> dict[str, Any]:
        return {
            "rng": self._rng.bit_generator.state,
            "settings": self.attribute_log.state_dict(),
            "ended": asdict(self._ended),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.observation = np.empty(0)  # there were episodes in progress
        self._rng.bit_generator.state = state["rng"]
        self.attribute_log.load_state_dict(state["settings"])
        self._ended = EpisodeTable(**state.get("ended", {}))

    def get_attr(self, name: str) -> list[Any]:
        return [attributes.read(self.env.env, name)]

    def call(self, name: str, /, *args: Any, **kwargs: Any) -> list[Any]:
        with plain_torch(self.device):
            return [attributes.read(self.env.env, name)(*args, **kwargs)]

    def _set_attr(self, name: str, value: Any) -> None:
        attributes.write(self.env.env, name, value)

    # On the host

    def raw_observations(self) -> list[Any]:
        on_host = as_arrays(self._raw)
        return [row(on_host, env) for env in range(self.num_envs)]

    def _step(self, action: np.ndarray) -> Step:
        with self._streams.in_use():
            on_device = as_tensors(self.spaces.action.for_vector_env(action), self.device)
            step = {key: to_numpy(each) for key, each in self._advance(on_device)[0].items()}
            self._report_faults()
        self._copy_to_host()
        outcome = step["reward"], step["reward"], step["terminated"], step["done"], step["done"]
        return Step(step["next_observation"], step.get("next_action_mask"), *outcome)

    def _reports(self, which: np.ndarray) -> list[Report]:
        return [each.info for each in self._totals.episodes(self._totals.rows.cpu()[which])]

    def _copy_to_host(self) -> None:
        self.observation = to_numpy(self._current["observation"])
        self.action_mask = to_numpy(self._current.get("action_mask"))


def _where(done: Tensor, final: Tensor, following: Tensor) -> Tensor:
    return torch.where(done.view(-1, *[1] * (final.ndim - 1)), final, following)
