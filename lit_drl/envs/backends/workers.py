"""Envs that each run in a worker process."""

import multiprocessing
import os
import pickle
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import cloudpickle
import numpy as np

from lit_drl.envs import registry
from lit_drl.envs.backends.in_process import ObservationBatch
from lit_drl.envs.backends.worker import Worker
from lit_drl.envs.backends.worker_pool import WorkerPool
from lit_drl.envs.checks import step_checks
from lit_drl.envs.checks.faults import WORKER_DIED
from lit_drl.envs.history import EpisodeHistory
from lit_drl.envs.source import EnvSource
from lit_drl.errors import ConfigError, LitDRLError, TrainingError
from lit_drl.spaces.description import MASK_KEY, Spaces


class WorkerEnvs:
    """Has the methods of InProcessEnvs."""

    def __init__(
        self,
        source: EnvSource,
        spaces: Spaces,
        indices: range,
        seed: int,
        worker: type[Worker] = Worker,
    ) -> None:
        # Unless the user chose, Linux forks: that need not import torch again.
        default = "fork" if sys.platform == "linux" else "spawn"
        method = multiprocessing.get_start_method(allow_none=True) or default
        # A spawn hangs if the process dies before it has read arguments that fill its pipe. So
        # whatever may be large is sent afterwards.
        registrations, pickled_source = [], b""
        if method != "fork":
            registrations = registry.pack()
            with suppress(Exception):  # a multiprocessing.Event can be pickled only in a spawn
                pickled_source = cloudpickle.dumps(source)
        self._info: dict[str, Any] = {}
        self.pool = _start(
            worker, source, spaces, indices, method, passes_source=not pickled_source
        )
        try:
            self._serve("open", [(spaces, seed, registrations, pickled_source)] * len(indices))
        except BaseException:
            self.close()
            raise

    def reset(self, seeds: np.ndarray, which: np.ndarray) -> ObservationBatch:
        observation, info = self.pool.reset(seed=seeds.tolist(), options={"reset_mask": which})
        masks = info[MASK_KEY][which] if MASK_KEY in info else None
        return ObservationBatch(observation[which], masks)

    def step(
        self, actions: np.ndarray
    ) -> tuple[ObservationBatch, np.ndarray, np.ndarray, np.ndarray]:
        observation, rewards, terminated, truncated, self._info = self.pool.step(actions)
        batch = ObservationBatch(observation.copy(), self._info.get(MASK_KEY))
        return batch, rewards, terminated, truncated

    def replay(self, histories: Sequence[EpisodeHistory]) -> ObservationBatch:
        batches = self._serve("replay", [(history,) for history in histories])
        observations, masks = zip(*batches, strict=True)
        return ObservationBatch(
            np.concatenate(observations), None if masks[0] is None else np.concatenate(masks)
        )

    def reports(self, which: np.ndarray) -> list[step_checks.Report]:
        if "report" in self._info and self._info["_report"][which].all():
            return [report for (report,) in self._info["report"][which]]
        reports = self.each("report", [()] * len(which))
        return [reports[index] for index in which.nonzero()[0]]

    def each(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        return self._serve("each", [(method, own) for own in arguments])

    def close(self) -> None:
        self.pool.close()

    def _serve(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Every worker gets all requests, and unpickles only its own."""
        are_alike = all(own is arguments[0] for own in arguments)  # then one copy is sent
        first = pickle.dumps(arguments[0])
        requests = [first] + [first if are_alike else pickle.dumps(own) for own in arguments[1:]]
        try:
            results, errors = zip(*self.pool.call("serve", method, requests), strict=True)
        except (EOFError, ConnectionError) as error:
            raise TrainingError(WORKER_DIED) from error
        for failure in filter(None, errors):
            raise failure
        return [*map(pickle.loads, results)]


def _start(
    worker: type[Worker],
    source: EnvSource,
    spaces: Spaces,
    indices: range,
    method: str,
    passes_source: bool,
) -> Any:
    observation, action = ((each.shape, each.dtype) for each in (spaces.observation, spaces.action))
    arguments = os.getpid(), observation, action, source if passes_source else None
    try:
        return WorkerPool([partial(worker, index, *arguments) for index in indices], method)
    except LitDRLError:
        raise
    except (EOFError, ConnectionError) as error:
        raise ConfigError(
            f"A worker process for {source.name} died while it started by {method}. Its own error "
            "is printed above. A script that spawns needs `if __name__ == '__main__':` around "
            "its fit."
        ) from error
    except Exception as error:
        raise ConfigError(
            f"Starting a process for {source.name} by {method} raised "
            f"{type(error).__name__}: {error}. Its callable, env_kwargs and wrappers must be "
            "picklable, and a script needs `if __name__ == '__main__':` around its fit."
        ) from error
