"""lit_drl as a user who imports it runs it: a stock Trainer, with MLflow logging on."""

import gc
import os
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from typing import Any

import lightning as L
import torch
from ale_py.vector_env import AtariVectorEnv

import lit_drl
from benchmarks.cases import Case
from benchmarks.isolation import Measurement, peak_megabytes
from lit_drl.algorithms import BUILT_IN
from lit_drl.config.recipes import load_recipe
from lit_drl.runs.lightning_cli import quieten_lightning
from lit_drl.tracking import MLflowLogger, store

quieten_lightning()
_STORE = tempfile.TemporaryDirectory()
URI = f"sqlite:///{os.path.join(_STORE.name, 'mlflow.db')}"
store.open_store(URI)
gc.freeze()


class Stopwatch:
    """Adds up the time inside the emulator, the forward and backward passes, and the optimiser."""

    def __init__(self) -> None:
        self.seconds, self._is_running = 0.0, False

    def install(self) -> None:
        for owner, names in {
            AtariVectorEnv: ("step", "reset"),
            torch.nn.Module: ("__call__",),
            torch.autograd: ("backward", "grad"),
            import_module("torch.optim.adam"): ("adam",),
        }.items():
            for name in names:
                setattr(owner, name, self._timed(getattr(owner, name)))

    def _timed(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*args: Any, **kwargs: Any) -> Any:
            if self._is_running:
                return function(*args, **kwargs)
            self._is_running, start = True, time.perf_counter()
            result = function(*args, **kwargs)
            self.seconds += time.perf_counter() - start
            self._is_running = False
            return result

        return timed


class Clock(L.Callback):
    def __init__(self, warm_up: int, stopwatch: Stopwatch) -> None:
        self.warm_up, self.stopwatch = warm_up, stopwatch
        self.started: tuple[float, int] | None = None

    def on_train_batch_end(self, trainer: L.Trainer, pl_module: Any, *args: Any) -> None:
        if self.started is None and pl_module.timesteps >= self.warm_up:
            self.started, self.stopwatch.seconds = (time.perf_counter(), pl_module.timesteps), 0.0


def measure(case: Case, threads: int, with_stopwatch: bool = False) -> Measurement:
    """The clock runs until the fit returns, so it covers sending the last metrics."""
    if case.compile_cache:
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = case.compile_cache
    warnings.filterwarnings("error", "compile=True")  # a fallback must not count as compiled
    model = BUILT_IN[case.algorithm](
        case.env,
        num_envs=case.num_envs,
        total_timesteps=case.warm_up + case.timesteps,
        timesteps_per_epoch=case.warm_up + case.timesteps,
        eval_episodes=0,
        seed=0,
        **case.ours,
    )
    lit_drl.tune_process(model, threads)
    clock = Clock(case.warm_up, Stopwatch())
    if with_stopwatch:
        clock.stopwatch.install()
    start = time.perf_counter()
    L.Trainer(
        accelerator="cpu",
        precision=case.precision,
        logger=MLflowLogger(tracking_uri=URI),
        callbacks=[clock],
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    ).fit(model)
    assert clock.started is not None
    seconds, timesteps = time.perf_counter() - clock.started[0], model.timesteps - clock.started[1]
    parameters = sum(
        weight.numel() for each in model.trained_networks() for weight in each.parameters()
    )
    bare, warm_up = clock.stopwatch.seconds, clock.started[0] - start
    return Measurement(timesteps, seconds, peak_megabytes(), parameters, bare, warm_up)


def seconds_in_products(case: Case) -> float:
    """For each timestep of an eager fit, the time inside matrix products of any kind."""
    products = {f"aten::{name}" for name in ("mm", "addmm", "bmm", "baddbmm")}
    with torch.profiler.profile() as profile:
        measure(replace(case.compiled(False), timesteps=64), threads=1)
    events = [event for event in profile.key_averages() if event.key in products]
    learning = case.warm_up + 64 - case.ours["learning_starts"] + case.ours["rollout_length"]
    return sum(event.self_cpu_time_total for event in events) / 1e6 / learning


def measure_recipe(name: str, threads: int, timesteps: int) -> Measurement:
    """An off-policy recipe's speed once it is learning and acting greedily."""
    model = load_recipe(name)["model"]
    arguments = model["init_args"] | {"learning_starts": 256, "buffer_size": 10_000}
    env, num_envs = arguments.pop("env"), arguments.pop("num_envs")
    for ours_to_set in ("total_timesteps", "timesteps_per_epoch", "eval_episodes"):
        del arguments[ours_to_set]
    if arguments["epsilon"] is not None:
        arguments["epsilon"] = 0.01
    return measure(
        Case(name, model["class_path"], env, num_envs, 288, timesteps, arguments, {}), threads
    )
