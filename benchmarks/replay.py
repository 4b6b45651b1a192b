"""The replay's cost and memory at a million transitions: python -m benchmarks.replay"""

import time
from statistics import median

import numpy as np
import psutil
import torch
from torchrl.data import ReplayBuffer

from benchmarks.isolation import spread
from lit_drl.data.samplers import PrioritizedSampler
from lit_drl.data.storage import TransitionStorage
from lit_drl.envs.factory import describe
from lit_drl.envs.source import EnvSource

ENVS, BATCH, GAME_LENGTH = 8, 128, 800


class PongReplay:
    """A full prioritized replay of 84×84 stacks, with games as short as a beginner's."""

    def __init__(self, capacity: int) -> None:
        spaces, self.rng = describe(EnvSource("PongNoFrameskip-v4")), np.random.default_rng(0)
        self.frames = self.rng.integers(256, size=(ENVS, 4, 84, 84), dtype=np.uint8)
        before = psutil.Process().memory_info().rss
        self.storage = TransitionStorage(spaces, capacity, ENVS, 4, n_step=3, gamma=0.99)
        self.storage.allocate()
        sampler = PrioritizedSampler(self.rng, self.storage, alpha=0.5, clip=False)
        self.buffer = ReplayBuffer(storage=self.storage, sampler=sampler, collate_fn=lambda x: x)
        self.gigabytes = []
        for _ in range(4):
            for _ in range(self.storage.rows // 4 + 1):
                self.insert()
            self.gigabytes.append((psutil.Process().memory_info().rss - before) / 1e9)

    def insert(self) -> None:
        done = np.full(ENVS, self.storage.rows_written % GAME_LENGTH == 0)
        self.buffer.extend(
            {
                "observation": self.frames,
                "next_observation": self.frames,
                "action": np.zeros(ENVS, dtype=np.int64),
                "reward": np.zeros(ENVS, dtype=np.float32),
                "terminated": done,
                "done": done,
            }
        )

    def seconds(self, iterations: int = 200) -> np.ndarray:
        """Of an insertion; of drawing a batch and updating its priorities; and of gathering it."""
        totals = np.zeros(3)
        for _ in range(iterations):
            priorities, times = torch.rand(BATCH), [time.perf_counter()]
            self.insert()
            times.append(time.perf_counter())
            index, _ = self.buffer.sampler.sample(self.storage, BATCH)
            self.buffer.update_priority(torch.from_numpy(index), priorities)
            times.append(time.perf_counter())
            self.storage.get(index)
            totals += np.diff([*times, time.perf_counter()])
        return totals / iterations


def main() -> None:
    torch.set_num_threads(1)
    small, large = PongReplay(100_000), PongReplay(1_000_000)
    quarters = ", ".join(f"{size:.2f}" for size in large.gigabytes)
    print(f"A million transitions, by quarters: {quarters} GB (bound: 7.5 GB)\n")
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
