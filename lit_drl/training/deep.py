"""What every algorithm with a network shares: its architecture, and its updates."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any, Literal

import torch
from tensordict import TensorDict
from torch import Tensor, nn
from torch.optim import Optimizer

from lit_drl import checks
from lit_drl.checkpoints import resume
from lit_drl.checkpoints.format import Checkpoint, Part, load_parts
from lit_drl.envs.checks.faults import warn_of_flattened_frames
from lit_drl.envs.factory import open_simulator
from lit_drl.envs.source import Env
from lit_drl.errors import ConfigError, TrainingError
from lit_drl.functional.schedules import Scheduled
from lit_drl.networks.encoders import choose_architecture
from lit_drl.networks.inputs import Inputs
from lit_drl.networks.modes import device_of, evaluation_mode, has_modes
from lit_drl.networks.structure import outline
from lit_drl.training.defaults import Defaults
from lit_drl.training.module import Algorithm
from lit_drl.training.optimization import user_hooks
from lit_drl.training.optimization.compiler import Compiler, Level
from lit_drl.training.optimization.learner import Learner
from lit_drl.training.optimization.learners import Optimization
from lit_drl.training.optimization.optimizers import OptimizerChoice, scales_gradients
from lit_drl.training.trainer import threads

UPDATES_THAT_REPAY_COMPILING = 20_000  # about 15 s, against a millisecond saved in each
Scalars = dict[str, Tensor]


class DeepAlgorithm(Algorithm):
    """An algorithm that trains a network.

    Args:
        encoder: A module that maps observations to [batch, features], or a built-in image encoder.
            Default: one that suits the observations.
        lr: The learning rate, or a schedule. Default: in an MLP, most algorithms let it fall to 0.
        hidden_sizes: The layers after the encoder. Default: none after your own encoder, one after
            an image encoder, and otherwise two.
        activation: Of the hidden layers. Default: relu, but tanh in a policy gradient's MLP.
        normalize_observations: Standardise vector observations by their running statistics.
            Default: in an MLP, but not for REINFORCE, SAC, TD3 or TQC.
        optimizer: A name, or a callable that takes the parameters and `lr`.
        optimizer_kwargs: Passed to the optimiser.
        max_grad_norm: Clip the gradient to this norm.
        compile: Run each update as one compiled graph. "auto": where the budget repays that.
    """

    defaults = Defaults({"lr": 1e-3, "normalize_observations": False})

    def __init__(
        self,
        env: Env,
        *,
        encoder: Literal["nature", "nature-unscaled", "fast"] | nn.Module | None = None,
        lr: Scheduled | None = None,
        hidden_sizes: Sequence[int] | None = None,
        activation: Literal["relu", "tanh"] | None = None,
        normalize_observations: bool | None = None,
        optimizer: Literal["adam", "adamw", "rmsprop", "sgd"] | Callable[..., Any] = "adam",
        optimizer_kwargs: dict[str, Any] | None = None,
        max_grad_norm: float | None = None,
        compile: bool | Literal["auto"] = "auto",
        **kwargs: Any,
    ) -> None:
        super().__init__(env, **kwargs)
        self.has_own_encoder = isinstance(encoder, nn.Module)
        self.usual = self.defaults.chosen_for(
            self.spaces.observation,
            self._arguments.edition,
            has_own_encoder=self.has_own_encoder,
            has_own_rates=self._configures_optimizers,
        )
        self._lr = self.schedule("lr", self.or_usual("lr", lr))
        usual = self.usual["hidden_sizes"], self.usual["activation"]
        self.architecture = choose_architecture(
            self.spaces, encoder, hidden_sizes, activation, usual
        )
        self.normalize_observations = checks.flag(
            "normalize_observations",
            self.or_usual("normalize_observations", normalize_observations),
        )
        if normalize_observations and not self.spaces.observation.has_vectors:
            raise ConfigError(
                f"normalize_observations is for vectors, but {self.source.name} has {self.spaces}."
            )
        if not (self.has_own_encoder or self.is_loaded):
            warn_of_flattened_frames(self.source.name, self.spaces.observation)
        self._optimizer_choice = OptimizerChoice(optimizer, optimizer_kwargs or {})
        if compile not in (True, False, "auto"):
            raise ConfigError(f"compile must be true, false or 'auto', not {compile!r}.")
        self._compile = compile
        self.learner = Learner(self.optimized_parameters, self.lr, None)
        self._optimization = Optimization(self, [self.learner])
        self.max_grad_norm = max_grad_norm
        self.settle_arguments(
            hidden_sizes=list(self.architecture.hidden_sizes),
            activation=self.architecture.activation if self.architecture.hidden_sizes else None,
        )

    # What an algorithm may use

    def or_usual(self, name: str, given: Any, at_most: int | None = None) -> Any:
        """An argument, or if it is None its entry in `defaults`, which a checkpoint then keeps."""
        if given is not None:
            return given
        value = self.usual[name] if at_most is None else max(1, min(self.usual[name], at_most))
        self.settle_arguments(**{name: value})
        return value

    def update(self, loss: Tensor) -> None:
        """One optimiser step down `loss`, through Lightning's hooks, precision and DDP."""
        self.learner.descend(loss)

    def add_learner(self, parameters: Callable[[], list[nn.Parameter]]) -> Learner:
        """For a second loss, on other weights. It gets an optimiser like the first one's."""
        self._optimization.learners.append(Learner(parameters, self.lr, self.max_grad_norm))
        return self._optimization.learners[-1]

    def compiled(self, function: Callable[..., Tensor]) -> Callable[..., Tensor]:
        """A pure function for acting, compiled if this fit compiles. A call costs about 100 µs."""
        return partial(self._optimization.compiler.call, function)

    def scheduled(self, *names: str) -> Scalars:
        """These schedules' present values, for a loss. As numbers, each would compile anew."""
        schedules = {name: getattr(self, name) for name in names}
        return {
            name: torch.full((), schedule(self.timesteps), device=self.device)
            for name, schedule in schedules.items()
            if schedule is not None
        }

    @contextmanager
    def building_networks(self) -> Iterator[None]:
        """Networks made inside get their weights from the seed, and leave torch's own alone."""
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.seed)
            yield
        if self.architecture.inputs().has_background and not self.is_loaded:
            with open_simulator(self.source, self.spaces, 1, [0]) as simulator:
                first_observation = torch.from_numpy(simulator.observation[:1])
            for module in self.modules():
                if isinstance(module, Inputs):
                    module.set_background(first_observation)
        if isinstance(self.architecture.encoder, nn.Module):
            self.to(device_of(self.architecture.encoder))
        self._as_built = {name: outline(network) for name, network in self.named_children()}

    def require_finite(self, loss: float) -> None:
        if not math.isfinite(loss):
            raise TrainingError(
                f"Training stopped after {self.timesteps:,} timesteps: the loss is NaN or "
                "infinite. Lower lr, set max_grad_norm, or scale the env's rewards down."
            )

    @property
    def max_grad_norm(self) -> float | None:
        return self.learner.max_grad_norm

    @max_grad_norm.setter
    def max_grad_norm(self, norm: float | None) -> None:
        limit = None if norm is None else checks.positive("max_grad_norm", norm)
        for learner in self._optimization.learners:
            learner.max_grad_norm = limit

    # What an algorithm may change

    def optimized_parameters(self) -> list[nn.Parameter]:
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    @abstractmethod
    def latest_observations(self) -> Tensor:
        """Those of this iteration's rollout, as one flat batch."""

    def trained_networks(self) -> list[Any]:
        """Each has `inputs` of its own."""
        return [self.network]

    def updates_per_iteration(self) -> int:
        """Of those that go through `learner.step`, and can therefore be compiled."""
        return 0

    def acting_precision(self) -> AbstractContextManager[Any]:
        return self.trainer.precision_plugin.forward_context()

    # The fit

    @contextmanager
    def acting(self) -> Iterator[None]:
        with self.acting_precision(), evaluation_mode(self) if has_modes(self) else nullcontext():
            yield

    def configure_optimizers(self) -> Optimizer | list[Optimizer]:
        # A fused step unscales gradients itself, too late for them to be clipped.
        has_scaler = self._trainer is not None and scales_gradients(self._trainer)
        can_fuse = not has_scaler and self.device.type in ("cpu", "cuda")
        optimizers = [
            self._optimizer_choice.make(learner.parameters(), learner.rate.peak, can_fuse)
            for learner in self._optimization.learners
        ]
        return optimizers[0] if len(optimizers) == 1 else optimizers

    def before_fit(self) -> None:
        super().before_fit()
        is_auto = self._compile == "auto"
        is_on = self._compiling_pays() if is_auto else bool(self._compile)
        # Looked up at each update, so that a subclass's `update` sees every loss.
        self._optimization.attach(Compiler(self, is_on, is_auto), lambda loss: self.update(loss))

    def before_training(self) -> None:
        super().before_training()
        self._optimization.start(
            has_own_optimizer=callable(self._optimizer_choice.kind) or self._configures_optimizers
        )

    @property
    def _configures_optimizers(self) -> bool:
        return user_hooks.overrides(self, "configure_optimizers", user_hooks.built_in_base(self))

    def before_rollout(self) -> None:
        super().before_rollout()
        self._optimization.set_rates()
        self._optimization.compiler.check_hooks()

    def training_step(self, batch: TensorDict, batch_idx: int) -> None:
        self._optimization.follow_changes()
        super().training_step(batch, batch_idx)

    def after_learning(self) -> None:
        super().after_learning()
        # Only now: the updates had to see observations as the policy that acted saw them.
        if self.normalize_observations:
            observations = self.latest_observations()
            for network in self.trained_networks():
                network.inputs.update_statistics(observations, self.ranks.mean)
        if not (losses := self._optimization.losses):
            return
        loss = float(torch.stack(losses).mean())  # once an iteration, since a GPU must wait for it
        losses.clear()
        self.require_finite(loss)
        self.record("loss/total", loss)
        if (rate := self.learner.optimizers[0].param_groups[0].get("lr")) is not None:
            self.record("train/lr", float(rate))
        if not (compiler := self._optimization.compiler).has_seen_a_loss:
            compiler.limit(
                Level.NOTHING,
                f"{type(self).__name__} works out its loss eagerly, and then calls update(). To "
                "compile a part of the network, call that part's compile()",
            )

    def after_fit(self) -> None:
        self._optimization.detach()
        super().after_fit()

    def stored_parts(self) -> dict[str, Part]:
        return super().stored_parts() | {"optimization": self._optimization}

    def resume_from(self, checkpoint: Checkpoint, changes: resume.Changes) -> None:
        super().resume_from(checkpoint, changes)
        load_parts(checkpoint, {"optimization": self._optimization})

    def _compiling_pays(self) -> bool:
        """From the arguments alone, and once for a run, so that a resume takes the same path."""
        if self._optimization.compiles is None:
            updates = self.updates_per_iteration()
            per_iteration = self.num_envs * self.rollout_length if updates else 1
            planned = updates * self.total_timesteps // per_iteration
            is_worth_it = planned >= UPDATES_THAT_REPAY_COMPILING and threads.is_small_mlp(self)
            self._optimization.compiles = is_worth_it
        is_measured = self.device.type == "cpu" and self.trainer.precision == "32-true"
        return (
            self._optimization.compiles
            and is_measured
            and not (self.has_own_encoder or user_hooks.has_own_code(self))
        )
