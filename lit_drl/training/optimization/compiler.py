"""How much of an update is compiled in one fit."""

import os
import shutil
import sys
from collections.abc import Callable, Iterator
from enum import IntEnum
from typing import Any, TypeVar

import lightning as L
import torch
from lightning.pytorch.plugins import MixedPrecision, Precision
from lightning.pytorch.profilers import PassThroughProfiler
from lightning.pytorch.strategies import SingleDeviceStrategy
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor
from torch.optim import Optimizer
from torch.utils.hooks import RemovableHandle

from lit_drl.training.optimization.graph import Extras, Loss, Then, UpdateGraph, compile_apart
from lit_drl.training.optimization.optimizers import scales_gradients
from lit_drl.training.optimization.user_hooks import Hooks, overridden_hooks

Result = TypeVar("Result")
Outcome = tuple[Tensor, Extras]


class Level(IntEnum):
    NOTHING = 0
    LOSS = 1  # with its backward pass. The rest goes through Lightning and the optimiser.
    UPDATE = 2


class Compiler:
    """Starts from the whole update, and falls back to the loss, then to nothing, at obstacles.

    A `quiet` one, for compile="auto", compiles all or nothing, and never warns.
    """

    def __init__(self, module: L.LightningModule, is_on: bool, quiet: bool) -> None:
        self.level = Level.UPDATE if is_on else Level.NOTHING
        self.has_seen_a_loss = False
        self._module, self._quiet = module, quiet
        self._graphs: dict[Any, UpdateGraph] = {}
        self._functions: dict[Any, Callable[..., Any]] = {}
        self._hooks: list[tuple[Hooks, Level, str]] = []
        self._stateless: set[UpdateGraph] = set()

    def limit(self, level: Level, reason: str) -> None:
        if level >= self.level:
            return
        self.level = Level.NOTHING if self._quiet else level
        if not self._quiet:
            outcome = "compiles the loss alone" if level else "has no effect"
            rank_zero_warn(f"compile=True {outcome} in this fit: {reason}.")

    def survey(self, ours: list[RemovableHandle], has_own_optimizer: bool) -> None:
        """Look for obstacles: at the start, and whenever the networks or the groups change."""
        if not self.level:
            return
        module = self._module
        self._graphs, self._functions = {}, {}
        steps = Hooks.of_steps(module, module.trainer.optimizers, ours)
        self._hooks = [
            (Hooks.of_layers(module), Level.NOTHING, "a layer has a hook, or is pruned"),
            (steps, Level.LOSS, "a weight or the optimiser has a hook"),
        ]
        hooked = [(level, reason) for hooks, level, reason in self._hooks if hooks]
        if obstacles := [*hooked, *_obstacles(module, has_own_optimizer)]:
            self.limit(*min(obstacles, key=lambda obstacle: obstacle[0]))

    def check_hooks(self) -> None:
        for hooks, level, reason in self._hooks:
            if level < self.level and hooks:
                self.limit(level, reason)

    def whole_update(
        self,
        optimizer: Optimizer,
        max_grad_norm: float | None,
        loss: Loss,
        then: Then,
        arguments: tuple[Any, ...],
    ) -> Outcome | None:
        """Run the update as one graph. None if that is not possible, and nothing has changed."""
        self.has_seen_a_loss = True
        if self.level < Level.UPDATE:
            return None
        key = optimizer, loss, then
        if key not in self._graphs:
            self._graphs[key] = UpdateGraph(self._module, *key)
        graph = self._graphs[key]
        if not graph.has_its_state():
            if graph in self._stateless:
                self.limit(Level.LOSS, "a weight of the optimiser gets no gradient")
            self._stateless.add(graph)
            return None
        self._stateless.discard(graph)  # a reset may take the state away again
        return self._attempt(lambda: graph(max_grad_norm, *arguments), Level.LOSS)

    def loss(self, loss: Loss, arguments: tuple[Any, ...]) -> Outcome:
        """Compute the loss, compiled if possible, for an update that is not one graph."""
        return self.call(loss, *arguments) if self.level == Level.LOSS else loss(*arguments)

    def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Call a pure function of the networks, compiled unless compiling is off."""
        if not self.level:
            return function(*arguments)

        def run() -> Result:
            if function not in self._functions:
                self._functions[function] = compile_apart(function, fullgraph=False)
            return self._functions[function](*arguments)

        result = self._attempt(run, Level.NOTHING)
        return function(*arguments) if result is None else result

    def _attempt(self, compiled: Callable[[], Any], fallback: Level) -> Any:
        try:
            return compiled()
        except Exception as error:
            # Nothing has changed yet. An error in the loss itself is raised again by the eager run.
            cause = (str(error).strip().splitlines() or [""])[0][:200].rstrip(".")
            self.limit(fallback, f"torch.compile raised {type(error).__name__}: {cause}")
            return None


def _obstacles(module: L.LightningModule, has_own_optimizer: bool) -> Iterator[tuple[Level, str]]:
    trainer: Any = module.trainer
    plugin, device = trainer.precision_plugin, module.device.type
    if device not in ("cpu", "cuda"):
        yield Level.NOTHING, f"it is for CPUs and CUDA, not for {device}"
    usual = {"darwin": "clang++", "win32": "cl"}.get(sys.platform, "g++")
    if not shutil.which(compiler := os.environ.get("CXX", usual)):
        yield Level.NOTHING, f"it needs a C++ compiler, and {compiler} was not found"
    if any(isinstance(layer, torch.nn.RNNBase) for layer in module.modules()):
        yield Level.NOTHING, "torch does not compile its GRU and LSTM, which are fused already"
    if torch.is_anomaly_enabled():
        yield Level.NOTHING, "detect_anomaly must see each operation"
    if type(trainer.strategy) is not SingleDeviceStrategy:
        yield Level.LOSS, f"{type(trainer.strategy).__name__} takes part in the backward pass"
    if scales_gradients(trainer):
        yield Level.LOSS, "the gradient scaler of 16-mixed takes part in the step"
    if type(plugin) not in (Precision, MixedPrecision):
        yield Level.LOSS, f"{type(plugin).__name__} takes part in the step"
    if type(trainer.profiler) is not PassThroughProfiler:
        yield Level.LOSS, "the profiler times the backward pass and the step apart"
    if has_own_optimizer:
        yield Level.LOSS, "the optimiser is your own"
    for hook in overridden_hooks(module):
        yield Level.LOSS, f"{hook} must run in each update"
