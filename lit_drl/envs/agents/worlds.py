"""Several worlds, in this process or each in a worker."""

import pickle
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from lit_drl.envs import registry
from lit_drl.envs.agents.world import World
from lit_drl.envs.backends.worker import Worker
from lit_drl.envs.backends.workers import WorkerEnvs
from lit_drl.envs.global_random import seed_this_process
from lit_drl.envs.layers import is_pettingzoo
from lit_drl.envs.open_env import OpenEnv
from lit_drl.envs.roles import Roles
from lit_drl.envs.source import EnvSource
from lit_drl.errors import ConfigError
from lit_drl.spaces.description import Spaces


class InProcessWorlds:
    def __init__(self, source: EnvSource, indices: range, seed: int, **env_kwargs: Any) -> None:
        self.worlds: list[World] = []
        with ExitStack() as cleanup:
            for index in indices:
                open_env = OpenEnv(source, seed + index, **env_kwargs)
                cleanup.callback(open_env.close)
                if not is_pettingzoo(open_env.env):
                    raise ConfigError(f"{source.name} has one agent. This needs a PettingZoo env.")
                self.worlds.append(World.of(open_env, index))
            self.close = cleanup.pop_all().close

    def each(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Call a method of every World, each with its own arguments."""
        pairs = zip(self.worlds, arguments, strict=True)
        return [getattr(world, method)(*own) for world, own in pairs]


class WorldWorker(Worker):
    def _open(
        self, spaces: Spaces, seed: int, registrations: list[bytes], pickled_source: bytes
    ) -> None:
        if registrations:
            registry.unpack(registrations)
        source = self.source or pickle.loads(pickled_source)
        seed_this_process(seed + self.index)
        self.inner = InProcessWorlds(source, range(self.index, self.index + 1), seed)


Worlds = InProcessWorlds | WorkerEnvs


def open_worlds(source: EnvSource, spaces: Spaces, count: int, seed: int) -> Worlds:
    if not source.subprocesses:
        return InProcessWorlds(source, range(count), seed)
    # Opponents play in the main process, where their networks get whole batches.
    source = replace(source, roles=Roles(central_critic=source.roles.central_critic))
    return WorkerEnvs(source, spaces, range(count), seed, WorldWorker)
