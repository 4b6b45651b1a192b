"""Joins a module's learners to the optimisers of a fit, and follows what the user changes."""

import math
from typing import Any, Protocol, cast

import lightning as L
import torch
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor, nn
from torch.optim import Optimizer

from lit_drl.errors import ConfigError, TrainingError
from lit_drl.functional.schedules import Schedule
from lit_drl.settings.defaults import has_own_encoder
from lit_drl.settings.resolve import Settings
from lit_drl.settings.signature import built_in_base, is_built_in
from lit_drl.training.optimization import groups, rates, user_hooks
from lit_drl.training.optimization.compiler import Compiler, Level
from lit_drl.training.optimization.graph import Extras
from lit_drl.training.optimization.learner import Fit, Learner
from lit_drl.training.optimization.optimizers import make_optimizer, scales_gradients
from lit_drl.training.trainer import threads

UPDATES_THAT_REPAY_COMPILING = 20_000  # about 15 s, against a millisecond saved in each
SAMPLES_THAT_SAVE_AS_MUCH = 2500  # a larger minibatch saves more, in proportion


class Learning(Protocol):
    """What this needs of its module, besides its being a LightningModule."""

    timesteps: int
    updates: int
    experience: Any

    @property
    def lr(self) -> Schedule: ...

    def update(self, loss: Tensor) -> None: ...

    def record(self, name: str, value: Tensor | float) -> None: ...

    def record_extras(self, extras: Extras) -> None: ...

    def align_networks(self) -> None: ...

    def trained_networks(self) -> list[Any]: ...

    def planned_updates(self) -> int: ...


def require_finite(loss: float, timesteps: int, unit: str = "timesteps") -> None:
    if not math.isfinite(loss):
        raise TrainingError(
            f"Training stopped after {timesteps:,} {unit}: the loss is NaN or infinite. Lower "
            "lr, set max_grad_norm, or scale the env's rewards down."
        )


class Optimization:
    """The first learner is the main one. Its steps are the module's `updates`."""

    def __init__(self, owner: Learning, settings: Settings) -> None:
        self.owner, self.module, self.settings = owner, cast(L.LightningModule, owner), settings
        self.learners: list[Learner] = []
        self._built: list[set[str]] = []
        self.compiles: bool | None = None  # what compile="auto" chose when the run began
        self.threads: int | None = None  # of a small MLP's latest fit on a CPU
        self.compiler = Compiler(self.module, is_on=False, quiet=True)
        self._losses: list[Tensor] = []  # of the main learner, in this iteration
        self._resumed: dict[str, Any] = {"groups": None, "schedulers": []}
        self._optimizers: list[Optimizer] = []
        self._schedulers: rates.Schedulers | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy of the module leaves the fit behind."""
        kept = {"learners": self.learners, "compiles": self.compiles, "_built": self._built}
        return vars(Optimization(self.owner, self.settings)) | kept | {"threads": self.threads}

    def make_optimizers(self, has_scaler: bool) -> list[Optimizer]:
        # A fused step unscales gradients itself, too late for them to be clipped.
        can_fuse = not has_scaler and self.module.device.type in ("cpu", "cuda")
        kind, options = self.settings.optimizer, self.settings.optimizer_kwargs or {}
        return [
            make_optimizer(kind, options, self._trained_by(each), self._rate(each).peak, can_fuse)
            for each in self.learners
        ]

    def note_networks(self) -> None:
        """As they were built, before a user could attach anything to them."""
        networks = self.owner.trained_networks()
        self._built = [{name for name, _ in network.named_children()} for network in networks]

    def added_parameters(self) -> list[nn.Parameter]:
        """Those that a subclass has attached to the module, or to a network beside its layers."""
        layers: list[nn.Module] = []
        for network, built in zip(self.owner.trained_networks(), self._built, strict=True):
            children = [child for name, child in network.named_children() if name in built]
            layers += children if is_built_in(type(network)) else [network]
        built_in = {weight for layer in layers for weight in layer.parameters()}
        return [w for w in self.module.parameters() if w.requires_grad and w not in built_in]

    def attach(self) -> None:
        """Before a checkpoint's state is loaded into the optimisers."""
        module, trainer = self.module, self.module.trainer
        is_auto = self.settings.compile == "auto"
        is_on = self._compiling_pays() if is_auto else bool(self.settings.compile)
        self.compiler, self._optimizers = Compiler(module, is_on, is_auto), list(trainer.optimizers)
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
            fit = Fit(
                module,
                wrappers,
                self.compiler,
                max_grad_norm=lambda: self.settings.max_grad_norm,
                before_step=self._before_step,
                after_step=self._count if is_main else lambda _: None,
                # Looked up at each update, so that a subclass's `update` sees every loss.
                update=(lambda loss: self.owner.update(loss)) if is_main else learner.descend,
                record_extras=self.owner.record_extras,
                has_other_learners=len(self.learners) > 1,
            )
            learner.attach(fit)

    def start(self) -> None:
        """Once everything has been restored."""
        saved = self._resumed["schedulers"]
        self._schedulers = rates.Schedulers(self.module, self.owner.updates, saved)
        self._resumed = {"groups": None, "schedulers": []}
        self._losses.clear()
        self._signature: list[Any] = []
        self.follow_changes()
        self.before_rollout()

    def before_rollout(self) -> None:
        assert self._schedulers is not None
        self._schedulers.catch_up("epoch", self.module.current_epoch)
        for learner in self.learners:
            rate = self._rate(learner)(self.owner.timesteps) * learner.rate_factor
            for optimizer in learner.optimizers:
                rates.follow_schedule(optimizer, rate)
        self.compiler.check_hooks()

    def after_learning(self) -> None:
        if not self._losses:
            return
        loss = float(torch.stack(self._losses).mean())  # once an iteration: a GPU must wait for it
        self._losses.clear()
        require_finite(loss, self.owner.timesteps, self.owner.experience.unit)
        self.owner.record("loss/total", loss)
        if (rate := self.learners[0].optimizers[0].param_groups[0].get("lr")) is not None:
            self.owner.record("train/lr", float(rate))
        if not self.compiler.has_seen_a_loss:
            self.compiler.limit(
                Level.NOTHING,
                f"{type(self.module).__name__} works out its loss eagerly, and then calls "
                "update(). To compile a part of the network, call that part's compile()",
            )

    def follow_changes(self) -> None:
        """Before each iteration's updates. A layer may have been replaced, frozen or hooked."""
        if self._signature != self._look():
            self.owner.align_networks()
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
            "threads": self.threads,
            "groups": [groups.layout(each, weights) for each in self._optimizers],
            "schedulers": self._schedulers.state_dict() if self._schedulers else [],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.compiles, self._resumed = state["compiles"], state
        self.threads = state.get("threads", 1)  # before it was stored, every small MLP had one

    @property
    def _is_configured_by_user(self) -> bool:
        base = built_in_base(type(self.module))
        return user_hooks.overrides(self.module, "configure_optimizers", base)

    def _rate(self, learner: Learner) -> Schedule:
        rate = getattr(self.owner, learner.rate) if isinstance(learner.rate, str) else learner.rate
        # A subclass may have an `actor_lr` of its own.
        return rate if isinstance(rate, Schedule) else self.owner.lr

    def _trained_by(self, learner: Learner) -> list[nn.Parameter]:
        """With the added weights, which thus train with whichever loss uses them."""
        # Those of a learner that was made for them, such as SAC's temperature, stay its own.
        inside = {w for network in self.owner.trained_networks() for w in network.parameters()}
        claimed = {w for each in self.learners for w in each.parameters()} - inside
        added = [weight for weight in self.added_parameters() if weight not in claimed]
        return [w for w in dict.fromkeys([*learner.parameters(), *added]) if w.requires_grad]

    def _compiling_pays(self) -> bool:
        """From the arguments alone, and once for a run, so that a resume takes the same path."""
        module = self.module
        if self.compiles is None:
            worth = max(1, getattr(self.settings, "batch_size", 0) // SAMPLES_THAT_SAVE_AS_MUCH)
            is_long = self.owner.planned_updates() * worth >= UPDATES_THAT_REPAY_COMPILING
            self.compiles = is_long and threads.is_small_mlp(module)
        is_measured = module.device.type == "cpu" and module.trainer.precision == "32-true"
        has_users_code = has_own_encoder(self.settings) or user_hooks.has_own_code(module)
        return self.compiles and is_measured and not has_users_code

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
            new = [weight for weight in self._trained_by(learner) if weight not in self._trained]
            groups.replace_weights(learner.optimizers, self._weights, weights, new)
            if isinstance(strategy, DDPStrategy):
                own = set(learner.parameters()) - set(self.added_parameters())
                learner.fit.other_parameters = [weight for weight in trained if weight not in own]
        if isinstance(strategy, DDPStrategy) and trained.keys() != self._trained:
            strategy.model = module
            strategy.configure_ddp()  # the old one would average the weights that it was built on
        self._note_weights()
        ours = [handle for learner in self.learners for handle in learner.fit.clipping]
        self.compiler.survey(ours, callable(self.settings.optimizer) or self._is_configured_by_user)

    def _share_out(self) -> list[list[Any]]:
        """Each learner's optimisers: those that hold any of its weights."""
        module, wrappers = self.module, self.module.optimizers()
        has_scaler = scales_gradients(module.trainer)
        everyone: list[Any] = wrappers if isinstance(wrappers, list) else [wrappers]
        shares: list[list[Any]] = []
        for index, learner in enumerate(self.learners):
            own = set(learner.parameters())
            share = [each for each in everyone if own.intersection(groups.weights_of([each]))]
            if len(everyone) == len(self.learners) and everyone[index] in share:
                share = [everyone[index]]  # two learners may have weights in common
            _refuse_unusable(share, has_scaler, clips=self.settings.max_grad_norm is not None)
            if any(each in other for other in shares for each in share):
                raise ConfigError(
                    f"{type(module).__name__} has {len(self.learners)} losses, and needs an "
                    "optimiser for each. Return them in a list from configure_optimizers."
                )
            shares.append(share)
        return shares

    def _adopt_rates(self, learner: Learner, optimizer: Optimizer) -> None:
        schedule = self._rate(learner)
        for config in self.module.trainer.lr_scheduler_configs:
            if config.scheduler.optimizer is optimizer:
                rates.leave_alone(optimizer)
                if schedule.start != schedule.end:
                    name = type(config.scheduler).__name__
                    rank_zero_warn(f"{name} sets the learning rate, so lr's schedule is not used.")
        rates.adopt_groups(optimizer, schedule.peak)

    def _before_step(self) -> None:
        assert self._schedulers is not None
        self._schedulers.catch_up("step", self.owner.updates)

    def _count(self, loss: Tensor) -> None:
        self._losses.append(loss)
        self.owner.updates += 1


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
