"""A replay buffer's cost and memory at a million transitions: python -m benchmarks.replay"""

import itertools
import time
from statistics import median

import numpy as np
import psutil
import torch
from torchrl.data import ReplayBuffer

from benchmarks.isolation import spread
from lit_drl.data.compressed_storage import CompressedStorage
from lit_drl.data.samplers import PrioritizedSampler
from lit_drl.data.storage import TransitionStorage
from lit_drl.envs.factory import describe, open_simulator
from lit_drl.envs.source import EnvSource
from lit_drl.spaces.description import Spaces

ENVS, BATCH, GAME_LENGTH = 8, 128, 800
PONG = EnvSource("PongNoFrameskip-v4")


def random_play(spaces: Spaces, steps: int = 200) -> list[np.ndarray]:
    rng = np.random.default_rng(0)
    with open_simulator(PONG, spaces, ENVS, [0]) as simulator:
        actions = (spaces.action.sample(ENVS, None, rng) for _ in range(steps))
        return [simulator.step(action).next_observation for action in actions]


class PongReplay:
    """A full prioritized replay buffer of 84×84 stacks, with an untrained agent's short games."""

    def __init__(self, capacity: int) -> None:
        spaces, self.rng = describe(PONG), np.random.default_rng(0)
        self.stacks = itertools.cycle(random_play(spaces))
        before = psutil.Process().memory_info().rss
        self.storage = CompressedStorage(spaces, capacity, ENVS, 4, n_step=3, gamma=0.99)
        self.storage.allocate()
        sampler = PrioritizedSampler(self.rng, self.storage, alpha=0.5, clip=False)
        self.buffer = ReplayBuffer(storage=self.storage, sampler=sampler, collate_fn=lambda x: x)
        self.gigabytes = []
        for _ in range(4):
            for _ in range(self.storage.rows // 4 + 1):
                self.insert()
            self.gigabytes.append((psutil.Process().memory_info().rss - before) / 1e9)

    def insert(self) -> None:
        stacks, done = (
            next(self.stacks),
            np.full(ENVS, self.storage.rows_written % GAME_LENGTH == 0),
        )
        self.buffer.extend(
            {
                "observation": stacks,
                "next_observation": stacks,
                "action": np.zeros(ENVS, dtype=np.int64),
                "reward": np.zeros(ENVS, dtype=np.float32),
                "terminated": done,
                "done": done,
            }
        )

    def seconds(self, iterations: int = 200) -> np.ndarray:
        """The times to insert, to sample a batch and update its priorities, and to gather it."""
        totals = np.zeros(3)
        for _ in range(iterations):
            priorities, times = torch.rand(BATCH), [time.process_time()]
            self.insert()
            times.append(time.process_time())
            index, _ = self.buffer.sampler.sample(self.storage, BATCH)
            self.buffer.update_priority(torch.from_numpy(index), priorities)
            times.append(time.process_time())
            self.storage.get(index)
            totals += np.diff([*times, time.process_time()])
        return totals / iterations


def half_cheetah_megabytes() -> float:
    """The memory of a million transitions, in episodes of 1,000 steps."""
    spaces, done = describe(EnvSource("HalfCheetah-v5")), np.arange(1000) == 999
    observations = np.ones((1000, *spaces.observation.shape), dtype=np.float32)
    episode = {
        "observation": observations,
        "next_observation": observations,
        "action": np.ones((1000, *spaces.action.shape), dtype=np.float32),
        "reward": np.ones(1000, dtype=np.float32),
        "terminated": done,
        "done": done,
    }
    before = psutil.Process().memory_info().rss
    storage = TransitionStorage(spaces, 1_000_000, 1, 1, n_step=1, gamma=0.99)
    storage.allocate()
    for first in range(0, 1_000_000, 1000):
        storage.set(np.arange(first, first + 1000), episode)
    return (psutil.Process().memory_info().rss - before) / 1e6


def main() -> None:
    torch.set_num_threads(1)
    print(f"A million transitions of HalfCheetah: {half_cheetah_megabytes():.0f} MB")
    small, large = PongReplay(100_000), PongReplay(1_000_000)
    quarters = ", ".join(f"{size:.2f}" for size in large.gigabytes)
    print(f"A million transitions of Pong, by quarters: {quarters} GB\n")
    pairs = [(small.seconds(), large.seconds()) for _ in range(9)]
    print("| Step | µs at 100,000 | µs at 1,000,000 | Ratio (range) |\n|---|---|---|---|")
    for step, name in enumerate(
        [f"Insert {ENVS}", f"Draw {BATCH} and update their priorities", "Gather their frames"]
    ):
        ratios = [at_large[step] / at_small[step] for at_small, at_large in pairs]
        micros = " | ".join(
            f"{median(pair[side][step] for pair in pairs) * 1e6:.0f}" for side in (0, 1)
        )
        print(f"| {name} | {micros} | {spread(ratios)} |")


if __name__ == "__main__":
    main()
