"""Finding a user's hooks and overrides in an update, which a compiled graph would skip."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import lightning as L
from torch import nn
from torch.nn.modules import module as every_module
from torch.optim import Optimizer
from torch.optim.optimizer import (
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)
from torch.utils.hooks import RemovableHandle

from lit_drl.settings.signature import built_in_base, is_built_in

_CALLBACK_HOOKS = (
    "on_before_zero_grad",
    "on_before_backward",
    "on_after_backward",
    "on_before_optimizer_step",
)
_MODULE_HOOKS = (
    *_CALLBACK_HOOKS,
    "backward",
    "manual_backward",
    "optimizer_zero_grad",
    "configure_gradient_clipping",
    "optimizer_step",
    "update",
)
Register = Callable[[Any], RemovableHandle]


def overrides(instance: object, name: str, base: type) -> bool:
    return getattr(getattr(instance, name), "__func__", None) is not getattr(base, name)


def overridden_hooks(module: L.LightningModule) -> Iterator[str]:
    """The overridden hooks that run between the loss and the optimiser's step."""
    trainer: Any = module.trainer
    listeners = [(each, L.Callback, _CALLBACK_HOOKS) for each in trainer.callbacks]
    for listener, base, hooks in [*listeners, (module, built_in_base(type(module)), _MODULE_HOOKS)]:
        for hook in hooks:
            if overrides(listener, hook, base):
                yield f"{type(listener).__name__}.{hook}"


def has_own_code(module: L.LightningModule) -> bool:
    """Whether the user added layers or overrode our methods. Lightning's hooks do not count."""
    base = built_in_base(type(module))
    methods = (name for name in dir(base) if not hasattr(L.LightningModule, name))
    layers = (type(layer) for layer in module.modules() if layer is not module)
    return any(
        overrides(module, name, base)
        for name in methods
        if type(getattr(base, name)).__name__ == "function"
    ) or not all(
        is_built_in(cls) or cls.__module__.startswith("torch.nn.modules") for cls in layers
    )


class Hooks:
    """Watches for torch's hooks, also for those added later.

    torch has no public way to list them, but the handle of a new hook leads to the dict that holds
    all of its kind.
    """

    def __init__(self, registers: Iterable[Register], ours: Iterable[RemovableHandle] = ()) -> None:
        self._ours = {handle.id for handle in ours}
        self._tables: list[Any] = []
        for register in registers:
            try:
                with register(lambda *_: None) as handle:
                    self._tables.append(handle.hooks_dict_ref())
            except RuntimeError:  # a layer with the older kind of backward hook takes no other
                self._tables.append({None})

    @classmethod
    def of_layers(cls, networks: nn.Module) -> "Hooks":
        registers: list[Register] = [
            every_module.register_module_forward_pre_hook,
            every_module.register_module_forward_hook,
        ]
        for layer in networks.modules():
            registers += [layer.register_forward_pre_hook, layer.register_forward_hook]
            registers += [layer.register_full_backward_pre_hook, layer.register_full_backward_hook]
        return cls(registers)

    @classmethod
    def of_steps(
        cls, networks: nn.Module, optimizers: Iterable[Optimizer], ours: Iterable[RemovableHandle]
    ) -> "Hooks":
        registers: list[Register] = [
            register_optimizer_step_pre_hook,
            register_optimizer_step_post_hook,
        ]
        for optimizer in optimizers:
            registers += [optimizer.register_step_pre_hook, optimizer.register_step_post_hook]
        for weight in networks.parameters():
            if weight.requires_grad:
                registers += [weight.register_hook, weight.register_post_accumulate_grad_hook]
        return cls(registers, ours)

    def __bool__(self) -> bool:
        return any(key not in self._ours for table in filter(None, self._tables) for key in table)
