"""Each measurement in a fresh process that has imported its own side's libraries alone."""

import multiprocessing
import pickle
import resource
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from statistics import median
from typing import Any

SBX_PYTHON = Path(__file__).parent.parent / ".venv-sbx/bin/python"


@dataclass(frozen=True)
class Measurement:
    timesteps: int
    seconds: float
    peak_megabytes: float
    parameters: int
    bare_seconds: float = 0.0  # inside the env, forward, backward and the optimiser
    warm_up_seconds: float = 0.0

    @property
    def rate(self) -> float:
        return self.timesteps / self.seconds


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def spread(ratios: list[float]) -> str:
    return f"{median(ratios):.2f}× ({min(ratios):.2f} to {max(ratios):.2f})"


class Side:
    """Imports a module once, and forks for each call of one of its functions."""

    def __init__(self, module: str) -> None:
        self.module = module
        self._server = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))

    def call(self, function: str, *args: Any, **kwargs: Any) -> Any:
        return self._server.submit(_in_a_fork, self.module, function, args, kwargs).result()


class OtherEnvironment:
    """As `Side`, for a module that needs another Python. Each call starts that anew."""

    def __init__(self, python: str, module: str) -> None:
        self.command = [python, "-m", module]

    def call(self, function: str, *args: Any) -> Any:
        result = subprocess.run(self.command, input=pickle.dumps(args), capture_output=True)
        if result.returncode:
            raise SystemExit(result.stderr.decode())
        return pickle.loads(result.stdout)


def _in_a_fork(module: str, function: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    target = getattr(import_module(module), function)
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as fork:
        return fork.submit(target, *args, **kwargs).result()
