"""The time and memory that loading a large dataset takes: python -m benchmarks.datasets [STEPS]"""

import multiprocessing
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
from gymnasium.spaces import Box

from lit_drl.datasets.dataset import OfflineDataset

FEATURES, ACTIONS, EPISODE_LENGTH = 11, 3, 1000  # as in Hopper
STEP_BYTES = 4 * (FEATURES + ACTIONS + 1)
FRAMES = (4, 84, 84)
COLUMNS: dict[str, Any] = {
    "observation": "obs_*",
    "action": "action_*",
    "reward": "reward",
    "episode": "episode",
    "time": "step",
    "action_space": Box(-1, 1, (ACTIONS,)),
}


def arrays(steps: int) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    return {
        "observations": rng.random((steps, FEATURES), np.float32),
        "actions": rng.random((steps, ACTIONS), np.float32),
        "rewards": rng.random(steps, np.float32),
        "truncations": np.arange(1, steps + 1) % EPISODE_LENGTH == 0,
        "action_space": COLUMNS["action_space"],
    }


def write_files(folder: Path, steps: int) -> None:
    data, index = arrays(steps), np.arange(steps)
    OfflineDataset.from_arrays(**data).save(folder / "minari")
    table = pa.table(
        {f"obs_{at}": column for at, column in enumerate(data["observations"].T)}
        | {f"action_{at}": column for at, column in enumerate(data["actions"].T)}
        | {"reward": data["rewards"]}
        | {"episode": index // EPISODE_LENGTH, "step": index % EPISODE_LENGTH}
    )
    pyarrow.csv.write_csv(table, folder / "log.csv")
    pyarrow.parquet.write_table(table, folder / "log.parquet")
    shuffled = table.take(np.random.default_rng(0).permutation(steps))
    pyarrow.parquet.write_table(shuffled, folder / "shuffled.parquet")


def write_images(folder: Path, steps: int) -> None:
    frames = np.random.default_rng(0).integers(256, size=(1, *FRAMES), dtype=np.uint8)
    index = np.arange(steps)
    images = np.broadcast_to(frames, (steps, *FRAMES))
    dataset = OfflineDataset.from_arrays(images, index % 2, episode_ids=index // EPISODE_LENGTH)
    dataset.save(folder / "minari")


def measured(work: Callable[[], OfflineDataset]) -> tuple[float, int, str]:
    """CPU seconds, the most bytes by which the process grew, and the fingerprint."""
    process, is_over = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not is_over.wait(0.005):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    start = time.process_time()
    dataset = work()
    seconds = time.process_time() - start
    is_over.set()
    watcher.join()
    return seconds, max(*sizes, process.memory_info().rss) - sizes[0], dataset.fingerprint


def load(folder: Path, name: str, steps: int) -> tuple[float, int, str]:
    import h5py  # noqa: F401  # libraries do not count towards the dataset's memory
    import minari  # noqa: F401
    import pandas  # noqa: F401

    if name == "arrays":
        data = arrays(steps)
        return measured(lambda: OfflineDataset.from_arrays(**data))
    if name == "minari":
        return measured(lambda: OfflineDataset.from_minari(folder / name))
    return measured(lambda: OfflineDataset.from_table(folder / name, **COLUMNS))


def in_a_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main(steps: int) -> None:
    names = ("arrays", "minari", "log.parquet", "shuffled.parquet", "log.csv")
    results = {}
    for size in (steps // 10, steps):
        with tempfile.TemporaryDirectory() as folder:
            in_a_new_process(write_files, Path(folder), size)
            results[size] = [in_a_new_process(load, Path(folder), name, size) for name in names]
        assert len({fingerprint for *_, fingerprint in results[size]}) == 1
    print(f"{steps:,} steps, which are {steps * STEP_BYTES / 1e6:,.0f} MB as float32")
    print(f"{'':<18}{'CPU seconds':>12}{'against a tenth':>18}{'peak memory / size':>21}")
    for name, (seconds, peak, _), (fewer, *_) in zip(
        names, results[steps], results[steps // 10], strict=True
    ):
        ratio = peak / (steps * STEP_BYTES)
        print(f"{name:<18}{seconds:>12.1f}{seconds / fewer:>17.1f}×{ratio:>20.2f}×")
    with tempfile.TemporaryDirectory() as folder:
        in_a_new_process(write_images, Path(folder), steps // 100)
        seconds, peak, _ = in_a_new_process(load, Path(folder), "minari", steps // 100)
    size = steps // 100 * np.prod(FRAMES)
    print(f"{size / 1e6:,.0f} MB of images from Minari: {seconds:.1f} s, {peak / size:.2f}×")


if __name__ == "__main__":
    main(int(float(sys.argv[1])) if sys.argv[1:] else 10_000_000)
