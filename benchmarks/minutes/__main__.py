"""Minutes to a score, beside Stable-Baselines3 and SBX: python -m benchmarks.minutes [ENV ...]

Each finished run is added to docs/minutes.csv, and is not run again. `python -m benchmarks.tables`
then updates the manual's table and plot.
"""

import argparse
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.isolation import SBX_PYTHON
from benchmarks.minutes.report import table
from benchmarks.minutes.tasks import CAP_MINUTES, LIBRARIES, OURS, REACHED_AT, SB3, SBX, TASKS
from benchmarks.sheet import Row, add_options, fill

ROOT = Path(__file__).parent.parent.parent
FREE_CORES = multiprocessing.get_context("fork").SimpleQueue()


def command(library: str, env: str, seed: int) -> list[str]:
    if library != OURS:
        python, module = {SB3: (sys.executable, "stable_baselines3"), SBX: (SBX_PYTHON, "sbx")}[
            library
        ]
        return [str(python), "-m", "benchmarks.minutes.peers", module, env, str(seed)]
    task = TASKS[env]
    flags = {
        "model": task.algorithm,
        "model.env": env,
        "model.seed": seed,
        "model.total_timesteps": task.timesteps,
        "model.timesteps_per_epoch": task.interval,
        "trainer.callbacks": "benchmarks.minutes.ours.StopAtGoal",
    }
    return [sys.executable, "-m", "lit_drl", "fit", *(f"--{k}={v}" for k, v in flags.items())]


def run(library: str, env: str, seed: int) -> Row:
    """From the start of a process to its end: on one core, in an empty folder, with no cache."""
    os.sched_setaffinity(0, [core := FREE_CORES.get()])
    try:
        with tempfile.TemporaryDirectory() as folder:
            minutes = _minutes_of(command(library, env, seed), Path(folder))
            record = Path(folder) / REACHED_AT
            timesteps = record.read_text() if record.exists() and minutes < CAP_MINUTES else ""
    finally:
        FREE_CORES.put(core)
    return {"minutes": round(minutes, 2), "reached_at": timesteps}


def _minutes_of(arguments: list[str], folder: Path) -> float:
    # torch keeps its compiled code and headers among the temporary files.
    variables = os.environ | {
        "PYTHONPATH": str(ROOT),
        "TMPDIR": str(folder),
        "OMP_NUM_THREADS": "1",
    }
    for name in ("TORCHINDUCTOR_CACHE_DIR", "MLFLOW_TRACKING_URI"):
        variables.pop(name, None)
    log, start = folder / "output.txt", time.perf_counter()
    with log.open("w") as output:
        process = subprocess.Popen(
            arguments, cwd=folder, env=variables, stdout=output, stderr=output, process_group=0
        )
        try:
            if process.wait(60 * CAP_MINUTES):
                raise RuntimeError(f"{' '.join(arguments)} failed:\n{log.read_text()[-3000:]}")
        except subprocess.TimeoutExpired:
            return CAP_MINUTES
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()
    return (time.perf_counter() - start) / 60


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("envs", nargs="*", default=list(TASKS), help=", ".join(TASKS))
    parser.add_argument("--libraries", nargs="+", choices=LIBRARIES, default=LIBRARIES)
    add_options(parser, str(ROOT / "docs" / "minutes.csv"), seeds=range(3))
    options = parser.parse_args()
    if unknown := set(options.envs) - TASKS.keys():
        parser.error(f"There is no task {min(unknown)!r}. Choose from {', '.join(TASKS)}.")
    if SBX in options.libraries and not SBX_PYTHON.exists():
        parser.error("SBX is not installed. Run: make .venv-sbx/.installed")
    for core in os.sched_getaffinity(0):
        FREE_CORES.put(core)
    wanted = [
        {"library": library, "env": env, "seed": seed}
        for seed in options.seeds
        for env in options.envs
        for library in options.libraries
    ]
    print(table(fill(options.out, run, wanted, options.jobs)))


if __name__ == "__main__":
    main()
