"""One optimiser, with its learning rate and its gradient clipping."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import lightning as L
import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.hooks import RemovableHandle

from lit_drl.checkpoints.format import RATE
from lit_drl.errors import ConfigError
from lit_drl.functional.schedules import Schedule
from lit_drl.training.optimization.compiler import Compiler
from lit_drl.training.optimization.graph import Extras, Loss, Then
from lit_drl.training.optimization.groups import weights_of

RATE_FACTORS = 0.01, 10.0  # the least and the most that adapting multiplies a learning rate by


@dataclass
class Fit:
    """What a learner works with while a Trainer runs."""

    module: L.LightningModule
    optimizers: list[Any]  # Lightning's wrappers. A user may split a learner's weights over several
    compiler: Compiler
    max_grad_norm: Callable[[], float | None]
    before_step: Callable[[], None]
    after_step: Callable[[Tensor], None]
    update: Callable[[Tensor], None]  # `descend`, or a module's method that leads to it
    record_extras: Callable[[Extras], None]
    has_other_learners: bool
    other_parameters: list[nn.Parameter] = field(default_factory=list)  # under DDP
    clipping: list[RemovableHandle] = field(default_factory=list)


class Learner:
    """`rate` is a schedule, or the name of the module's argument that holds one."""

    def __init__(
        self, parameters: Callable[[], Iterable[nn.Parameter]], rate: Schedule | str
    ) -> None:
        self.parameters, self.rate = parameters, rate
        self.rate_factor = 1.0  # multiplies the schedule
        self.optimizers: list[Optimizer] = []  # of the latest fit
        self._fit: Fit | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"optimizers": [], "_fit": None}

    def step(self, loss: Loss, *arguments: Any, then: Then = ()) -> Extras:
        """One gradient step on `loss(*arguments)`, followed by `then`. It gives the extras."""
        fit = self.fit
        fit.before_step()
        outcome = fit.compiler.whole_update(
            self.optimizers[0], fit.max_grad_norm(), loss, then, arguments
        )
        if outcome is not None:
            value, extras = outcome
            fit.optimizers[0]._on_before_step()  # these two count Lightning's global_step
            fit.optimizers[0]._on_after_step()
            fit.after_step(value)
        else:
            value, extras = fit.compiler.loss(loss, arguments)
            fit.update(value)
            extras = {name: torch.as_tensor(extra).detach() for name, extra in extras.items()}
            for function in then:
                function(extras)
        fit.record_extras(extras)
        return extras

    def adapt_rate(self, change: float) -> None:
        """Multiply the learning rate by this, from the next iteration on."""
        if not any(group[RATE] for each in self.optimizers for group in each.param_groups):
            raise ConfigError(
                "desired_kl adapts the learning rate, but a scheduler or a callback of yours sets "
                "it too. Set desired_kl to None, or leave that out."
            )
        lowest, highest = RATE_FACTORS
        self.rate_factor = min(max(self.rate_factor * change, lowest), highest)

    def descend(self, loss: Tensor) -> None:
        """The eager step. It calls the hooks that Lightning's automatic optimisation would."""
        fit = self.fit
        module, trainer = fit.module, fit.module.trainer
        progress = trainer.current_epoch, trainer.fit_loop.batch_idx
        fit.before_step()
        for optimizer in self.optimizers:
            for callback in trainer.callbacks:  # type: ignore[attr-defined]
                callback.on_before_zero_grad(trainer, module, optimizer)
            module.on_before_zero_grad(optimizer)
            module.optimizer_zero_grad(*progress, optimizer)
        # DDP waits for a gradient of every weight, also of those that this learner leaves alone.
        total = sum((0 * weight.sum() for weight in fit.other_parameters), loss)
        if (
            fit.has_other_learners and not fit.other_parameters
        ):  # spare the gradients of the others' weights
            own = [weight for weight in weights_of(self.optimizers) if weight.requires_grad]
            module.manual_backward(total, inputs=own)
        else:
            module.manual_backward(total)
        for optimizer in fit.optimizers:
            module.optimizer_step(*progress, optimizer, lambda: loss)
        fit.after_step(loss.detach())

    @property
    def fit(self) -> Fit:
        if self._fit is None:
            raise AttributeError("There are updates only while a Trainer fits the module.")
        return self._fit

    def attach(self, fit: Fit) -> None:
        self._fit, self.optimizers = fit, [wrapper.optimizer for wrapper in fit.optimizers]
        fit.clipping = [each.register_step_pre_hook(self._clip_first) for each in self.optimizers]

    def detach(self) -> None:
        for handle in self._fit.clipping if self._fit else ():
            handle.remove()
        self._fit = None

    def _clip_first(self, optimizer: Optimizer, args: Any, kwargs: Any) -> tuple[Any, Any]:
        """On the optimiser itself, where no overridden hook can drop it.

        Lightning runs `on_before_optimizer_step` in a closure, or with a scaler before the step.
        Either way, that hook sees the gradients unscaled and not yet clipped.
        """
        closure = kwargs.get("closure")
        if closure is None:
            self._clip(optimizer)
            return args, kwargs

        def closure_then_clip() -> Any:
            result = closure()
            self._clip(optimizer)
            return result

        return args, kwargs | {"closure": closure_then_clip}

    def _clip(self, optimizer: Optimizer) -> None:
        if (limit := self.fit.max_grad_norm()) is not None:
            nn.utils.clip_grad_norm_(weights_of(self.optimizers), limit)
        self.fit.module.configure_gradient_clipping(optimizer, None, None)
