"""Joins a module's learners to the optimisers of a fit, and follows what the user changes."""

from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor

from lit_drl.errors import ConfigError
from lit_drl.training.module import Algorithm
from lit_drl.training.optimization import groups, rates
from lit_drl.training.optimization.compiler import Compiler
from lit_drl.training.optimization.learner import Fit, Learner
from lit_drl.training.optimization.optimizers import scales_gradients


class Optimization:
    """The first learner is the main one. Its steps are the module's `updates`."""

    def __init__(self, module: Algorithm, learners: list[Learner]) -> None:
        self.module, self.learners = module, learners
        self.compiles: bool | None = None  # what compile="auto" chose when the run began
        self.compiler = Compiler(module, is_on=False, quiet=True)
        self.losses: list[Tensor] = []  # of the main learner, in this iteration
        self._resumed: dict[str, Any] = {"groups": None, "schedulers": []}
        self._optimizers: list[torch.optim.Optimizer] = []
        self._schedulers: rates.Schedulers | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy of the module leaves the fit behind."""
        return vars(Optimization(self.module, self.learners)) | {"compiles": self.compiles}

    def attach(self, compiler: Compiler, update: Callable[[Tensor], None]) -> None:
        """Before a checkpoint's state is loaded into the optimisers."""
        module, trainer = self.module, self.module.trainer
        self.compiler, self._optimizers = compiler, list(trainer.optimizers)
        self._note_weights()
        for optimizer, saved in zip(
            trainer.optimizers, self._resumed["groups"] or (), strict=False
        ):
            groups.restore_layout(optimizer, saved, groups.named_weights(module))
        for learner, wrappers in zip(self.learners, self._share_out(), strict=True):
            for wrapper in wrappers:
                groups.carry_state_over(learner.optimizers, wrapper.optimizer)
                self._adopt_rates(learner, wrapper.optimizer)
            is_main = learner is self.learners[0]
            after_step = self._count if is_main else _ignore
            route = update if is_main else learner.descend
            steps = self._before_step, after_step, route
            learner.attach(Fit(module, wrappers, compiler, *steps, len(self.learners) > 1))

    def start(self, has_own_optimizer: bool) -> None:
        """Once everything has been restored."""
        module, self._has_own_optimizer = self.module, has_own_optimizer
        self._schedulers = rates.Schedulers(module, module.updates, self._resumed["schedulers"])
        self._resumed = {"groups": None, "schedulers": []}
        self.losses.clear()
        self._signature: list[Any] = []
        self.follow_changes()
        self.set_rates()

    def set_rates(self) -> None:
        assert self._schedulers is not None
        self._schedulers.catch_up("epoch", self.module.current_epoch)
        for learner in self.learners:
            for optimizer in learner.optimizers:
                rates.follow_schedule(optimizer, learner.rate(self.module.timesteps))

    def follow_changes(self) -> None:
        """Before each iteration's updates. A layer may have been replaced, frozen or hooked."""
        if self._signature != self._look():
            self.module.align_networks()
            self._take_in_changes()
            self._signature = self._look()
        self.compiler.check_hooks()

    def detach(self) -> None:
        self.compiler = Compiler(self.module, is_on=False, quiet=True)
        for learner in self.learners:
            learner.detach()

    def state_dict(self) -> dict[str, Any]:
        weights = groups.named_weights(self.module)
        return {
            "compiles": self.compiles,
            "groups": [groups.layout(each, weights) for each in self._optimizers],
            "schedulers": self._schedulers.state_dict() if self._schedulers else [],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.compiles, self._resumed = state["compiles"], state

    def _note_weights(self) -> None:
        """Those that the optimisers, and DDP, know of."""
        self._weights = groups.named_weights(self.module)
        self._trained = {weight for weight in self._weights.values() if weight.requires_grad}

    def _look(self) -> list[Any]:
        module = self.module
        return [
            *module.modules(),
            *((name, id(w), w.requires_grad) for name, w in module.named_parameters()),
            *(len(each.param_groups) for each in module.trainer.optimizers),
        ]

    def _take_in_changes(self) -> None:
        module, strategy = self.module, self.module.trainer.strategy
        weights = groups.named_weights(module)
        trained = dict.fromkeys(weight for weight in weights.values() if weight.requires_grad)
        for learner in self.learners:
            own = dict.fromkeys(learner.parameters())
            new = [weight for weight in own if weight not in self._trained]
            groups.replace_weights(learner.optimizers, self._weights, weights, new)
            if isinstance(strategy, DDPStrategy):
                learner.fit.bystanders = [weight for weight in trained if weight not in own]
        if isinstance(strategy, DDPStrategy) and trained.keys() != self._trained:
            strategy.model = module
            strategy.configure_ddp()  # the old one would average the weights that it was built on
        self._note_weights()
        ours = [handle for learner in self.learners for handle in learner.fit.clipping]
        self.compiler.survey(ours, self._has_own_optimizer)

    def _share_out(self) -> list[list[Any]]:
        """Each learner's optimisers: those that hold any of its weights."""
        module, wrappers = self.module, self.module.optimizers()
        has_scaler = scales_gradients(module.trainer)
        everyone: list[Any] = wrappers if isinstance(wrappers, list) else [wrappers]
        shares: list[list[Any]] = []
        for learner in self.learners:
            own = set(learner.parameters())
            share = [each for each in everyone if own.intersection(groups.weights_of([each]))]
            _refuse_unusable(share, has_scaler, clips=learner.max_grad_norm is not None)
            if any(each in other for other in shares for each in share):
                raise ConfigError(
                    f"{type(module).__name__} has {len(self.learners)} losses, and needs an "
                    "optimiser for each. Return them in a list from configure_optimizers."
                )
            shares.append(share)
        return shares

    def _adopt_rates(self, learner: Learner, optimizer: torch.optim.Optimizer) -> None:
        for config in self.module.trainer.lr_scheduler_configs:
            if config.scheduler.optimizer is optimizer:
                rates.leave_alone(optimizer)
                if learner.rate.start != learner.rate.end:
                    name = type(config.scheduler).__name__
                    rank_zero_warn(f"{name} sets the learning rate, so lr's schedule is not used.")
        rates.adopt_groups(optimizer, learner.rate.peak)

    def _before_step(self) -> None:
        assert self._schedulers is not None
        self._schedulers.catch_up("step", self.module.updates)

    def _count(self, loss: Tensor) -> None:
        self.losses.append(loss)
        self.module.updates += 1


def _ignore(loss: Tensor) -> None:
    pass


def _refuse_unusable(optimizers: list[Any], has_scaler: bool, clips: bool) -> None:
    if not optimizers:
        raise ConfigError(
            "configure_optimizers gave no optimiser for the weights that are trained."
        )
    if any(isinstance(each, torch.optim.LBFGS) for each in optimizers):
        raise ConfigError("LBFGS is not supported: an update works out its loss only once.")
    if has_scaler and len(optimizers) > 1:
        raise ConfigError(
            "precision='16-mixed' takes one optimiser for a loss: its scale may change between "
            "two. Use parameter groups, or bf16-mixed."
        )
    if has_scaler and clips and optimizers[0].defaults.get("fused"):
        raise ConfigError(
            "With precision='16-mixed', a fused optimiser unscales the gradients too late for "
            "max_grad_norm. Leave fused off, or use bf16-mixed."
        )
