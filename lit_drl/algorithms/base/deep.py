"""What every algorithm with a network shares: its architecture, and the optimiser's step."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, Literal, cast

import torch
from lightning.pytorch.strategies import SingleDeviceStrategy
from tensordict import TensorDict
from torch import Tensor, nn
from torch.optim import Optimizer

from lit_drl import checks
from lit_drl.algorithms.base.algorithm import Algorithm
from lit_drl.algorithms.base.optimization import (
    OPTIMIZERS,
    GradientClipper,
    lightning_has_a_part_in_updates,
    make_optimizer,
    quick_backward,
)
from lit_drl.envs.factory import open_simulator
from lit_drl.envs.source import Env
from lit_drl.errors import ConfigError, LitDRLError, TrainingError
from lit_drl.networks.encoders import ACTIVATIONS, IMAGE_ENCODERS, Architecture
from lit_drl.networks.inputs import Inputs
from lit_drl.networks.modes import evaluation_mode


class DeepAlgorithm(Algorithm):
    """An algorithm that trains a network.

    Args:
        encoder: A module that maps observations to [batch, features], or a built-in image encoder.
            Default: one that suits the observations.
        hidden_sizes: The layers after the encoder. Default: none after your own encoder, one after
            an image encoder, and otherwise two.
        activation: Of the hidden layers. Default: relu, but tanh in a policy gradient's MLP.
        optimizer: A name, or a callable that takes the parameters and `lr`.
        optimizer_kwargs: Passed to the optimiser.
        max_grad_norm: Clip the gradient to this norm.
        compile: Run torch.compile on the encoder and hidden layers while training.
    """

    mlp_sizes: tuple[int, ...]
    mlp_activation: str
    _shortcut: Any = None  # what acts in the network's place during a fit, if anything can
    _update_shortcut: Any = None  # the same, if it can take the network's place in updates too

    def __init__(
        self,
        env: Env,
        *,
        encoder: Literal["nature", "nature-unscaled", "fast"] | nn.Module | None = None,
        hidden_sizes: Sequence[int] | None = None,
        activation: Literal["relu", "tanh"] | None = None,
        optimizer: Literal["adam", "adamw", "rmsprop", "sgd"] | Callable[..., Any] = "adam",
        optimizer_kwargs: dict[str, Any] | None = None,
        max_grad_norm: float | None = None,
        compile: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(env, **kwargs)
        self.architecture = self._architecture(encoder, hidden_sizes, activation)
        self.has_own_encoder = isinstance(encoder, nn.Module)
        if not callable(optimizer):
            checks.choice("optimizer", optimizer, OPTIMIZERS)
        self._optimizer_choice, self._optimizer_kwargs = optimizer, optimizer_kwargs or {}
        if "lr" in self._optimizer_kwargs:
            raise ConfigError("Set lr itself, not optimizer_kwargs.lr.")
        self.max_grad_norm = (
            None if max_grad_norm is None else checks.positive("max_grad_norm", max_grad_norm)
        )
        self._compiles = checks.flag("compile", compile)
        self._losses: list[Tensor] = []
        self.settle_arguments(
            hidden_sizes=list(self.architecture.hidden_sizes),
            activation=self.architecture.activation if self.architecture.hidden_sizes else None,
        )

    def update(self, loss: Tensor) -> None:
        """One optimiser step down `loss`, through Lightning's precision and DDP."""
        for parameter in self._optimized:
            parameter.grad = None
        if self._quick_step is None:
            self.manual_backward(loss)
            self._optimizer.step()
        else:  # the same step, less the calls to hooks that nobody has overridden
            quick_backward(loss)
            self.on_before_optimizer_step(self._optimizer)
            self._optimizer._on_before_step()
            self._quick_step()
            self._optimizer._on_after_step()  # counts global_step
        self._losses.append(loss.detach())
        self.updates += 1

    def optimized_parameters(self) -> list[nn.Parameter]:
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    @contextmanager
    def building_networks(self) -> Iterator[None]:
        """Networks made inside get their weights from the seed, and leave torch's own alone."""
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.seed)
            yield
        if self.architecture.inputs().has_background and not self.is_loaded:
            with open_simulator(self.source, self.spaces, 1, [0]) as simulator:
                first_observation = torch.from_numpy(simulator.observation)
            for module in self.modules():
                if isinstance(module, Inputs):
                    module.set_background(first_observation)

    @contextmanager
    def acting(self) -> Iterator[None]:
        # Built-in layers have no evaluation mode, and switching is slow.
        mode = evaluation_mode(self) if self.has_own_encoder else nullcontext()
        with self.acting_precision(), mode:
            yield

    def acting_precision(self) -> AbstractContextManager[Any]:
        return self.trainer.precision_plugin.forward_context()

    def network_shortcut(self) -> Any:
        return None

    def compiled_modules(self) -> list[nn.Module]:
        return [module for name, module in self.named_modules() if name.endswith("body")]

    def configure_optimizers(self) -> Optimizer:
        choice, options = self._optimizer_choice, {"lr": self.lr(0)} | self._optimizer_kwargs
        # A fused step unscales gradients itself, too late for them to be clipped.
        has_scaler = getattr(self.trainer.precision_plugin, "scaler", None) is not None
        can_fuse = not has_scaler and self.device.type in ("cpu", "cuda")
        try:
            if callable(choice):
                return choice(self.optimized_parameters(), **options)
            return make_optimizer(choice, self.optimized_parameters(), options, can_fuse)
        except LitDRLError:
            raise
        except (TypeError, ValueError) as error:
            raise ConfigError(f"The optimizer refused its optimizer_kwargs: {error}") from error

    def on_train_start(self) -> None:
        super().on_train_start()
        self._optimizer: Any = cast(Any, self.optimizers())
        self._optimized = self.optimized_parameters()
        self._quick_step: Callable[[], Any] | None = None
        if not lightning_has_a_part_in_updates(self, DeepAlgorithm):
            plain = self._optimizer.optimizer
            self._quick_step = getattr(plain, "quick_step", None)
        self._shortcut = self.network_shortcut() if self.trainer.precision == "32-true" else None
        is_alone = type(self.trainer.strategy) is SingleDeviceStrategy
        self._update_shortcut = self._shortcut if is_alone and not self._compiles else None
        limit, backprops = self.max_grad_norm, self._shortcut.backprops if self._shortcut else ()
        self._clip = None if limit is None else GradientClipper(self._optimized, limit, backprops)
        self._losses.clear()
        if self._compiles:
            for module in self.compiled_modules():
                module.compile()

    def training_step(self, batch: TensorDict, batch_idx: int) -> None:
        lr = self.lr(self.timesteps)
        for group in self._optimizer.param_groups:
            group["lr"] = lr
        super().training_step(batch, batch_idx)

    def after_learning(self) -> None:
        # Once an iteration, so that a GPU does not wait after every update.
        if losses := self._losses:
            loss = float(losses[0] if len(losses) == 1 else torch.stack(losses).mean())
            losses.clear()
            self.require_finite(loss)
            self.record("loss/total", loss)
            self.record("train/lr", self.lr(self.timesteps))

    def require_finite(self, loss: float) -> None:
        if not math.isfinite(loss):
            raise TrainingError(
                f"Training stopped after {self.timesteps:,} timesteps: the loss is NaN or "
                "infinite. Lower lr, set max_grad_norm, or scale the env's rewards down."
            )

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        # Here, 16-mixed has already unscaled the gradients.
        if self._clip is not None:
            self._clip()

    def __getstate__(self) -> dict[str, Any]:
        of_this_fit = ("_optimizer", "_quick_step", "_clip", "_shortcut", "_update_shortcut")
        return super().__getstate__() | dict.fromkeys(of_this_fit)

    def _architecture(
        self, encoder: Any, hidden_sizes: Sequence[int] | None, activation: str | None
    ) -> Architecture:
        layout = self.spaces.observation
        sizes, default_activation = self.mlp_sizes, self.mlp_activation
        if isinstance(encoder, nn.Module):
            sizes = ()
        elif encoder is not None and not layout.has_images:
            checks.choice("encoder, unless it is a torch module,", encoder, IMAGE_ENCODERS)
            raise ConfigError(f"encoder={encoder!r} is for images, but the env has {self.spaces}.")
        elif layout.has_images:
            name = checks.choice(
                "encoder, unless it is a torch module,", encoder or "nature", IMAGE_ENCODERS
            )
            sizes, default_activation = (IMAGE_ENCODERS[name].hidden_size,), "relu"
        if hidden_sizes is not None:
            if not isinstance(hidden_sizes, list | tuple):
                raise ConfigError(f"hidden_sizes must be a list, not {hidden_sizes!r}.")
            sizes = tuple(checks.count("each of hidden_sizes", size) for size in hidden_sizes)
        checks.only_with("hidden_sizes", bool(sizes), activation=activation)
        activation = checks.choice("activation", activation or default_activation, ACTIVATIONS)
        return Architecture(layout, encoder, sizes, activation)
