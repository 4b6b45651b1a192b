"""The LightningModule that every algorithm is. It joins the parts, which do the work."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from enum import IntEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self, dataclass_transform

import lightning as L
import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_warn
from lightning.pytorch.utilities.model_helpers import _restricted_classmethod
from tensordict import TensorDict
from torch import Tensor, nn

from lit_drl import checks
from lit_drl.acting import agent, onnx_export, torchscript
from lit_drl.acting.agent import act
from lit_drl.acting.recurrent_state import Player
from lit_drl.acting.tensors import without_float64
from lit_drl.checkpoints import best_scores, resume
from lit_drl.checkpoints.arguments import changed_arguments
from lit_drl.checkpoints.editions import EDITION
from lit_drl.checkpoints.files import Readable
from lit_drl.checkpoints.format import (
    COUNTS,
    KEY,
    Checkpoint,
    Part,
    edition_of_defaults,
    header,
    read_checkpoint,
    upgrade,
)
from lit_drl.data.loader import Loader
from lit_drl.data.rollouts import RolloutLoader
from lit_drl.envs.episodes import EpisodeTable
from lit_drl.envs.factory import make_simulator
from lit_drl.envs.handle import TrainingEnvs
from lit_drl.envs.simulator import Simulator
from lit_drl.envs.source import Env, EnvSource
from lit_drl.errors import ConfigError
from lit_drl.evaluation.validation import Validation
from lit_drl.functional.schedules import Schedule, Scheduled, parse_schedule
from lit_drl.networks.inputs import inputs_of
from lit_drl.networks.modes import device_of, evaluation_mode, has_modes
from lit_drl.networks.seeding import SeededWeights
from lit_drl.networks.structure import outline
from lit_drl.ranks import Ranks
from lit_drl.settings import assign
from lit_drl.settings.arguments import Arguments
from lit_drl.settings.declare import Declaration, When, absent, setting
from lit_drl.settings.plain import to_plain, usable
from lit_drl.settings.resolve import Settings
from lit_drl.settings.signature import declare, is_built_in
from lit_drl.spaces.description import Spaces
from lit_drl.training import advice, budget, checkpointing, fine_tuning, intrinsic, opponents
from lit_drl.training.agent_settings import AgentSettings
from lit_drl.training.experience import Experience
from lit_drl.training.metrics import Metrics
from lit_drl.training.optimization import user_hooks
from lit_drl.training.optimization.graph import Extras, Scalars
from lit_drl.training.optimization.learner import Learner
from lit_drl.training.optimization.learners import Optimization
from lit_drl.training.optimization.optimizers import scales_gradients
from lit_drl.training.optimization.targets import TargetNetworks
from lit_drl.training.resolution import resolve
from lit_drl.training.shared_settings import CommonSettings
from lit_drl.training.statistics import DatasetStatistics, Statistics
from lit_drl.training.trainer import lifecycle
from lit_drl.training.trainer.refusals import refuse_unsupported
from lit_drl.training.warmup import holding_back

DIAGNOSTICS_INTERVAL = 16
_PLAIN = str, int, type(None)


class Stream(IntEnum):
    """Independent random streams, all drawn from the one seed."""

    LEARNING = 0
    TRAINING_ENVS = 1
    VALIDATION_ENVS = 2
    TEST_ENVS = 3
    USER_ACTIONS = 4


@dataclass_transform(eq_default=False, kw_only_default=True, field_specifiers=(setting, absent))
class Algorithm(CommonSettings, AgentSettings, L.LightningModule, ABC):
    """The base of every algorithm. A batch is one iteration: a rollout and its updates."""

    declared_settings: ClassVar[dict[str, Declaration]] = {}
    schedules: ClassVar[tuple[str, ...]] = ()  # the arguments that a loss gets as `scalars`
    experience_kind: ClassVar[type[Experience]] = Experience
    statistics_kind: ClassVar[type[Statistics | DatasetStatistics]] = Statistics
    memory_width = 0  # of the tensor that carries an episode's past
    takes_reward = False  # the previous reward is a part of that
    wants_diagnostics = True  # only some iterations do: they can cost as much as a small update
    has_missed_a_mask = False
    _arguments: Arguments

    # Construction

    if TYPE_CHECKING:

        def __init__(self, env: Env, **arguments: Any) -> None: ...

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if is_built_in(cls):
            declare(cls, Algorithm._initialize)

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        # Only `__new__` sees the arguments of a user's subclass.
        instance = super().__new__(cls)
        vars(instance)["_arguments"] = Arguments.of_call(cls, args, kwargs)
        return instance

    def _initialize(self, passed: dict[str, Any]) -> None:
        checks.known_keys(type(self).__name__, passed, self.declared_settings)
        arguments = replace(self._arguments, passed=passed)
        if pretrained := fine_tuning.read(passed.get("init_from"), type(self)):
            settings = fine_tuning.resolve_from(pretrained, arguments)
        else:
            settings = resolve(arguments, EDITION.get(), checkpointing.STORED_SPACES.get())
        super().__init__()  # type: ignore[call-arg]  # LightningModule's
        self.automatic_optimization = False
        self.timesteps = self.updates = 0
        self.run_record: dict[str, Any] = {}  # the command line's config and MLflow run
        self.ranks, self.metrics, self._validation = Ranks(), Metrics(), Validation()
        self.experience: Any = self.experience_kind(settings)
        if not checkpointing.IS_RESTORING.get():  # a checkpoint acts without its data
            self.experience.check_data()
        self.target_networks = TargetNetworks(self)
        self._optimization = Optimization(self, settings)
        self._statistics = self.statistics_kind(self)
        self._last_budget: int | None = None  # of the fit that this one goes on from
        self._schedules_of_subclass: list[Schedule] = []
        self._take(settings, settings.values())
        self._add_learners()
        self._build()
        self._follow_settings()
        self.start_rank_state()
        self._first_weights = fine_tuning.FirstWeights(self, settings, pretrained)

    def _build(self) -> None:
        with SeededWeights(self.seed):
            self._build_networks()
        inputs = inputs_of(self)
        if (
            any(each.preprocessing.subtract_background for each in inputs)
            and not self._settings.is_loaded
        ):
            first = self.experience.first_observation()
            for each in inputs:
                each.set_background(first)
        if isinstance(encoder := getattr(self._settings, "encoder", None), nn.Module):
            self.to(device_of(encoder))
        self._optimization.note_networks()
        self._as_built = {name: outline(network) for name, network in self.named_children()}

    # What a family provides

    @classmethod
    def _check_spaces(cls, env: str, spaces: Spaces) -> None:
        """Refuse an env that the algorithm cannot learn in."""

    @classmethod
    def _check_settings(cls, settings: Settings) -> None:
        """Refuse arguments that do not go together."""

    def _add_learners(self) -> None:
        pass

    def _build_networks(self) -> None:
        pass

    def _follow_settings(self) -> None:
        """Pass on to the networks what has been assigned since they were built."""

    def trained_networks(self) -> list[Any]:
        """Each has `inputs` of its own."""
        return []

    def policy_parameters(self) -> list[nn.Parameter]:
        """Those that `policy_warmup` holds back."""
        return [weight for weight in self.parameters() if weight.requires_grad]

    def planned_updates(self) -> int:
        """Within the budget, of those that go through `learner.step` and can be compiled."""
        return 0

    def start_rank_state(self) -> None:
        """Make what exploration and learning keep for each env of this rank."""

    def rank_state(self) -> dict[str, Any]:
        """What a resume needs that differs between ranks."""
        return {}

    def load_rank_state(self, state: dict[str, Any]) -> None:
        pass

    # What an algorithm provides

    @abstractmethod
    def learn(self, batch: TensorDict) -> None:
        """All the updates of one iteration."""

    @abstractmethod
    def choose_action(
        self, observation: Tensor, action_mask: Tensor | None, rng: np.random.Generator | None
    ) -> Tensor:
        """Actions for a batch of encoded observations: greedy, or exploring with `rng`."""

    def choose_from_memory(
        self,
        observation: Tensor,
        action_mask: Tensor | None,
        rng: np.random.Generator | None,
        memory: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """`choose_action` for a module with memory. It also gives the memory after this step."""
        raise ConfigError(f"This {type(self).__name__} has no memory. Leave that argument out.")

    def explore(self, observation: Tensor, action_mask: Tensor | None) -> dict[str, Tensor]:
        """The "action" to take in training, and whatever else the rollout should keep."""
        return {"action": self.choose_action(observation, action_mask, self.rng)}

    def intrinsic_reward(self, transitions: dict[str, Tensor]) -> Tensor | None:
        """A reward of shape [batch], added to the env's for learning. No score counts it.

        It gets each rollout once, flat: `observation`, `action`, `reward` and `next_observation`.
        """
        return None

    # What an algorithm may use

    def update(self, loss: Tensor) -> None:
        """One optimiser step down `loss`, through Lightning's hooks, precision and DDP."""
        self._optimization.learners[0].descend(loss)

    def add_learner(
        self, parameters: Callable[[], Iterable[nn.Parameter]], lr: Scheduled | str = "lr"
    ) -> Learner:
        """An optimiser for one more loss: call its `step(loss, *arguments)`.

        `lr` is a number, a schedule, or the name of the argument that holds one.
        """
        learner = Learner(parameters, lr if isinstance(lr, str) else self.schedule("lr", lr))
        self._optimization.learners.append(learner)
        return learner

    def record(self, name: str, value: Tensor | float) -> None:
        """Log the mean of these values, against timesteps. Far cheaper than `self.log`."""
        self.metrics.record(name, value)

    def record_extras(self, extras: Extras) -> None:
        """Log the mean of each of a loss's extras, unless its name starts with an underscore."""
        for name, extra in extras.items() if self.wants_diagnostics else ():
            if not name.startswith("_"):
                self.record(name, extra.float().mean())

    def log(self, *args: Any, batch_size: int | None = None, **kwargs: Any) -> None:
        """Lightning's. In a mean over an epoch, each iteration counts once."""
        super().log(*args, batch_size=batch_size or 1, **kwargs)  # type: ignore[misc]

    def schedule(self, name: str, value: Scheduled, high: float = math.inf) -> Schedule:
        """For an argument of a subclass. It stretches with the budget, as ours do."""
        self._schedules_of_subclass.append(schedule := parse_schedule(name, value, high))
        schedule.stretch_to(self.total_timesteps)
        return schedule

    def scalars(self) -> Scalars:
        """The present values of `schedules`. As numbers, each would compile a loss anew."""
        return {
            name: torch.full((), schedule(self.timesteps), device=self.device)
            for name in self.schedules
            if isinstance(schedule := getattr(self, name), Schedule)
            and (schedule.peak or not name.endswith("_coef"))  # a term of weight 0 is left out
        }

    def compiled(self, function: Callable[..., Tensor]) -> Callable[..., Tensor]:
        """A pure function for acting, compiled if this fit compiles. A call costs about 100 µs."""
        return partial(self._optimization.compiler.call, function)

    @property
    def envs(self) -> TrainingEnvs:
        """This rank's training envs, with `get_attr`, `set_attr` and `call`."""
        loader = self.open_loader()
        return TrainingEnvs(None if loader is None else loader.simulator)

    # Assigning arguments

    def __setattr__(self, name: str, value: Any) -> None:
        declaration = assign.declaration_of(type(self), name) if "_settings" in vars(self) else None
        if declaration is None and name in vars(self) and isinstance(value, _PLAIN):
            # Lightning sets some 30 of these in each iteration, and nn.Module's checks are slow.
            object.__setattr__(self, name, value)
            return
        if declaration is None or assign.is_users_own(self._settings, declaration, value):
            super().__setattr__(name, value)
            return
        earlier, has_trained = self._settings, self.experience.loader is not None
        is_new = not (has_trained or self.timesteps)
        arguments = assign.with_assignment(earlier, declaration.name, value, is_new)
        settings = resolve(arguments, earlier.edition, earlier=earlier)
        changes = assign.checked_changes(
            declaration.name, earlier, settings, has_trained, self.experience.is_open
        )
        settings.know(spaces=replace(self.spaces, mask_source=settings.spaces.mask_source))
        self._take(settings, changes)
        self._follow_settings()
        if self.experience.loader is not None:
            self.experience.follow_settings(self)

    def _take(self, settings: Settings, changed: Iterable[str]) -> None:
        assign.copy_to_attributes(self, settings, changed, vars(self).get("_settings"))
        self._settings, self._arguments = settings, settings.arguments
        self.experience.settings = self._optimization.settings = settings
        self.source: EnvSource = settings.source
        self.eval_source: EnvSource = settings.eval_source
        self.spaces: Spaces = settings.spaces
        if "seed" in changed:
            self.rng = np.random.default_rng(self._stream(Stream.LEARNING))
            self._user_rng = np.random.default_rng(self._stream(Stream.USER_ACTIONS))
        for schedule in (*vars(self).values(), *self._schedules_of_subclass):
            if isinstance(schedule, Schedule):
                schedule.stretch_to(self.total_timesteps)
        self.save_hyperparameters(settings.hyperparameters())

    def _stream(self, stream: Stream) -> list[int]:
        return [self.seed, stream, self.ranks.index]

    # Acting

    def act(
        self,
        observation: Any,
        deterministic: bool = True,
        action_mask: Any = None,
        *,
        agent: Any = None,
    ) -> Any:
        """What `env.step` takes, for an observation as `env.reset` or `env.step` gave it.

        A batch, laid out as a vector env gives it, gets a batch of actions. With `agent_ids`,
        `agent` says whose observation it is.
        """
        observation = self.spaces.with_id(observation, agent)
        return act(self, observation, action_mask, None if deterministic else self._user_rng)

    def player(self, deterministic: bool = True, *, agent: Any = None) -> Player:
        """For a loop of your own. Unlike `act`, it keeps a module's memory between steps."""
        return Player(self, deterministic, agent)

    def load_opponent(self, path: Any) -> Any:
        return opponents.load_built_in(Algorithm, path)

    def act_from(
        self, memory: Any, observation: Any, action_mask: Any, reward: Any, deterministic: bool
    ) -> tuple[Any, Tensor | None]:
        """One step of a player: the action, and the memory after it. None starts an episode."""
        if not self.memory_width:
            return self.act(observation, deterministic, action_mask), None
        rng = None if deterministic else self._user_rng
        return agent.act_from_memory(self, memory, observation, action_mask, reward, rng)

    def forward(
        self,
        observations: Any,
        action_mask: Tensor | None = None,
        memory: Tensor | None = None,
        reward: Tensor | None = None,
    ) -> Any:
        """Greedy actions for a batch of tensors, both in the env's own terms.

        A Dict or a Tuple is nested as its space is. `action_mask` is [batch, choices]. A module
        with memory takes that too, as [batch, memory_width], and gives (actions, next memory).
        """
        with evaluation_mode(self):
            return agent.greedy_actions(self, observations, action_mask, memory, reward)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """A batch is the observations, or {"observation": ..., "action_mask": ...}."""
        return self(*agent.prediction_inputs(self.spaces, batch))

    def to_onnx(self, file_path: Any = None, input_sample: Any = None, **kwargs: Any) -> Any:
        """Lightning's, but with no `input_sample` it makes one, and frees the batch size."""
        return onnx_export.to_onnx(self, file_path, input_sample, **kwargs)

    def to_torchscript(
        self,
        file_path: Any = None,
        method: str | None = "script",
        example_inputs: Any = None,
        **kwargs: Any,
    ) -> Any:
        """Lightning's, for `method="trace"`. With no `example_inputs` it makes some."""
        return torchscript.trace(self, file_path, method, example_inputs, **kwargs)

    def encode(self, observation: Any) -> Tensor:
        """One raw observation, as a batch for the network."""
        encoded = self.spaces.observation.encode(observation, batched=False)
        return torch.from_numpy(encoded).to(self.device)

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """No gradients, and layers such as dropout in their evaluation mode."""
        self._first_weights.finish(self)
        with evaluation_mode(self), torch.no_grad():
            yield

    # Collecting

    def train_dataloader(self) -> Loader:
        loader = self.experience.open(self)
        per_iteration = self.experience.per_iteration(self.ranks)
        loader.iterations_per_epoch = math.ceil(self.timesteps_per_epoch / per_iteration)
        loader.epoch_is_over = False
        lifecycle.log_at_least_once(self.trainer, len(loader))
        return loader

    @property
    def loader(self) -> Any:
        if self.experience.loader is None:
            raise AttributeError("There is no loader before the first fit.")
        return self.experience.loader

    def open_loader(self) -> RolloutLoader | None:
        """During a fit, the loader whose envs evaluation may have to borrow."""
        loader = self.experience.loader
        return loader if isinstance(loader, RolloutLoader) and self.experience.is_open else None

    def new_simulator(self) -> Simulator:
        seed = [*self._stream(Stream.TRAINING_ENVS), self.timesteps]
        simulator = make_simulator(self.source, self.spaces, self.num_envs, seed)
        self.rng = simulator.generator([*self._stream(Stream.LEARNING), self.timesteps])
        self.start_rank_state()
        advice.warn_of_another_device(simulator, self.device)
        return opponents.with_opponents(simulator, self)

    @contextmanager
    def acting(self) -> Iterator[None]:
        """The context of a rollout, which Lightning runs outside its own."""
        with self.acting_precision(), evaluation_mode(self) if has_modes(self) else nullcontext():
            yield

    def acting_precision(self) -> AbstractContextManager[Any]:
        return self.trainer.precision_plugin.forward_context()

    def collect_step(self, observation: Tensor, action_mask: Tensor | None) -> dict[str, Tensor]:
        mask = None if action_mask is None else action_mask.to(self.device)
        return self.explore(observation.to(self.device), mask)

    def add_intrinsic_rewards(self, steps: list[dict[str, Tensor]]) -> None:
        if user_hooks.overrides(self, "intrinsic_reward", Algorithm):
            intrinsic.add_rewards(steps, self.intrinsic_reward, self._settings, self.device)

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        if isinstance(batch, TensorDict):
            is_there = device.type == "cpu" and self.experience.device.type == "cpu"
            return batch if is_there else batch.to(device)
        return super().transfer_batch_to_device(without_float64(batch), device, dataloader_idx)

    # The stages of a fit, in their order. Unlike Lightning's hooks, these must call `super()`.

    @property
    def trainer(self) -> L.Trainer:
        return super().trainer

    @trainer.setter
    def trainer(self, trainer: L.Trainer | None) -> None:
        """The first that a module hears of a run, and no hook that a user would override."""
        L.LightningModule.trainer.fset(self, trainer)  # type: ignore[attr-defined]
        is_run = trainer is not None and trainer.state.status == "running"
        if trainer is not None and is_run and trainer.lightning_module is self:  # not a submodule
            self.align_networks()
            lifecycle.adapt(trainer)
            if trainer.state.fn == "fit":
                self.check_before_fit(trainer)

    def check_before_fit(self, trainer: L.Trainer) -> None:
        """Refuse a Trainer, or a machine, that this module cannot train with."""
        refuse_unsupported(trainer)
        self.experience.check_data()
        self.experience.check_before_fit(trainer.world_size, trainer.num_devices)

    def align_networks(self) -> None:
        """Give the target networks any layers that a user has changed in the online ones."""
        self._first_weights.finish(self)
        self.target_networks.align()

    def join_ranks(self, index: int, size: int) -> None:
        self.ranks = Ranks(index, size)
        if self.experience.loader is None:
            self._settings.overrule("seed", self.ranks.gather(self.seed)[0])
            self._take(self._settings, ["seed"])

    def configure_optimizers(self) -> Any:
        has_scaler = self._trainer is not None and scales_gradients(self._trainer)
        optimizers = self._optimization.make_optimizers(has_scaler)
        return optimizers[0] if len(optimizers) == 1 else optimizers or None

    def before_fit(self) -> None:
        """The optimisers exist. A checkpoint's state has not reached them yet."""
        if self._optimization.learners:
            self._optimization.attach()

    def before_training(self) -> None:
        """Everything has been restored."""
        if self._optimization.learners:
            self._optimization.start()
        self.target_networks.set_training(False)
        self.experience.before_training()
        self._statistics.start(self.experience, self.ranks)
        advice.warn_of_slow_learning(self, self._last_budget)
        self._last_budget = self.total_timesteps

    def before_rollout(self) -> None:
        self.experience.before_rollout(self)
        if self._optimization.learners:
            self._optimization.before_rollout()

    def training_step(self, batch: TensorDict, batch_idx: int) -> None:
        loader, before = self.loader, self.timesteps
        after = before + self.experience.latest_progress(self.ranks)
        is_even = loader.has_even_batches
        interval, is_last = (
            budget.log_interval(self.timesteps_per_epoch),
            after >= self.total_timesteps,
        )
        logs = is_last or budget.passes_a_multiple(interval, before, after)
        self.wants_diagnostics = logs or batch_idx % DIAGNOSTICS_INTERVAL == 0
        if self._optimization.learners:
            self._optimization.follow_changes()
        self.before_learning(batch)
        with holding_back(self.policy_parameters, before, getattr(self, "policy_warmup", 0)):
            self.learn(batch)
        self.after_learning(batch)
        self.timesteps = after
        self.metrics.tick()
        if logs:
            self._log_progress()
        if is_last:
            self.trainer.should_stop = True
        if not is_even and budget.passes_a_multiple(self.timesteps_per_epoch, before, after):
            loader.epoch_is_over = True  # which Lightning cannot tell from its count of batches
            lifecycle.validate_after(self.trainer, batch_idx + 1)

    def before_learning(self, batch: TensorDict) -> None:
        self._statistics.before_learning(self.experience, batch, self.ranks)

    def after_learning(self, batch: TensorDict) -> None:
        self._statistics.after_learning(self.experience, batch, self.ranks)
        self._optimization.after_learning()

    def after_fit(self) -> None:
        """Also after an exception, and after the Trainer's other methods."""
        self.target_networks.align()  # pruning is made permanent when a fit ends
        self.target_networks.set_training(self.training)  # or the next fit would warn of them
        self._optimization.detach()
        self._validation.close()
        self.experience.close()

    def _log_progress(self) -> None:
        finished = sum(self.ranks.gather(self.experience.take_episodes()), EpisodeTable())
        summary = self.metrics.summarize(self.timesteps, finished, self.experience.unit)
        self.trainer.callback_metrics.update({k: torch.tensor(v) for k, v in summary.items()})
        self._send_to_loggers(summary)

    def _send_to_loggers(self, metrics: dict[str, float]) -> None:
        for logger in self.trainer.loggers:
            logger.log_metrics(metrics, step=self.timesteps)

    # Validation and testing

    def val_dataloader(self) -> range:
        return range(1)

    def test_dataloader(self) -> range:
        return range(1)

    def validation_step(self, batch: int, batch_idx: int) -> None:
        is_too_early = (
            self.eval_from_return is not None
            and self.trainer.state.fn == "fit"
            and self.metrics.best_score < self.eval_from_return
            and self.timesteps < self.total_timesteps
        )
        if not (self.trainer.sanity_checking or is_too_early):
            self._evaluate("val", Stream.VALIDATION_ENVS)

    def test_step(self, batch: int, batch_idx: int) -> None:
        self._evaluate("test", Stream.TEST_ENVS)

    @property
    def _validates(self) -> bool:
        return bool(self.eval_episodes)

    def _scores(self, prefix: str, stream: list[int]) -> dict[str, float]:
        """What a validation or a test logs. Every rank gives the same."""
        episodes, has_successes = self.eval_episodes, self.metrics.has_successes
        return self._validation.play(self, episodes, self.ranks, stream, prefix, has_successes)

    def _evaluate(self, prefix: str, stream: Stream) -> None:
        results = self._scores(prefix, self._stream(stream))
        is_fit = self.trainer.state.fn == "fit"
        # The ranks already agree. Without sync_dist, Lightning would warn that they may not.
        self.log_dict(results, logger=False if is_fit else None, sync_dist=True)
        if is_fit:  # validate() and test() return only what Lightning logs itself
            self._send_to_loggers(results)

    # Saving

    def get_extra_state(self) -> Tensor:
        # In the state dict, which is all that comes back from a spawned process.
        return torch.tensor([self.timesteps, self.updates])

    def set_extra_state(self, state: Tensor) -> None:
        self.timesteps, self.updates = state.tolist()

    def on_save_checkpoint(self, checkpoint: Checkpoint) -> None:
        self.add_header(checkpoint)  # for a Trainer that has not run this module

    def add_header(self, checkpoint: Checkpoint) -> None:
        parts: dict[str, Part] = {"metrics": self.metrics, "optimization": self._optimization}
        facts = {
            "algorithm": resume.algorithm_name(type(self)),
            "spaces": self.spaces.to_plain(),
            "defaults": self._settings.edition,
            "assigned": to_plain(self._arguments.assigned),
        }
        if KEY not in checkpoint:
            checkpoint[KEY] = header(parts, **facts, run=self.run_record)
        # WeightAveraging saves the state of a copy, which does not count.
        checkpoint["state_dict"][COUNTS] = self.get_extra_state()

    def gather_rank_states(self, folder: Path | None) -> list[dict[str, Any]]:
        return self.experience.gather_states(self, folder)

    # Loading and resuming

    @_restricted_classmethod
    def load_from_checkpoint(
        cls,
        checkpoint_path: Readable,
        map_location: Any = None,
        hparams_file: str | Path | None = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **kwargs: Any,
    ) -> Self:
        """As Lightning's, but it builds no env, and without `map_location` it is on the CPU."""
        is_device = map_location is None or isinstance(map_location, str | int | torch.device)
        checkpoint = read_checkpoint(
            checkpoint_path, "cpu" if is_device else map_location, weights_only is not False
        )
        if hparams_file is not None:
            checkpoint["hyper_parameters"] = checkpointing.read_hparams(hparams_file)
            checkpoint[KEY]["assigned"] = {}
        module = cls.from_checkpoint(checkpoint, kwargs, strict)
        if is_device:
            return module.to("cpu" if map_location is None else map_location)
        weight = next(x for name, x in checkpoint["state_dict"].items() if name != COUNTS)
        return module.to(weight.device)

    @classmethod
    def from_checkpoint(
        cls, checkpoint: Checkpoint, overrides: dict[str, Any], strict: bool | None = None
    ) -> Self:
        if strict is not False:
            resume.check_algorithm(checkpoint, cls)
        module = checkpointing.construct(cls, checkpoint, overrides)
        assigned = usable(checkpoint[KEY]["assigned"])
        # The constructor of a user's subclass may not take them, or may fix them.
        if assigned := {k: v for k, v in assigned.items() if k not in overrides}:
            arguments = replace(module._arguments, kept=module._settings.defaults_taken())
            module._go_on_with(
                replace(arguments, assigned=arguments.assigned | assigned), checkpoint
            )
        strict = module.strict_loading if strict is None else strict
        module.configure_model()
        module.on_load_checkpoint(checkpoint)
        module.prepare_to_load(checkpoint, strict)
        keys = module.load_state_dict(checkpoint["state_dict"], strict)
        if unmatched := [*keys.missing_keys, *keys.unexpected_keys]:
            rank_zero_warn(f"These are in the model or the checkpoint, not in both: {unmatched}")
        return module

    def prepare_to_load(self, checkpoint: Checkpoint, strict: bool) -> None:
        """Refuse a checkpoint of another algorithm, spaces or network, and load our parts."""
        upgrade(checkpoint)
        if strict:
            resume.check_algorithm(checkpoint, type(self))
        stored, trainer = checkpoint.get("hyper_parameters", {}), self._trainer
        if trainer is not None:
            arguments = checkpointing.inherited_arguments(self._settings, checkpoint)
            own = checkpointing.inherited_attributes(self, self._arguments, arguments)
            self._go_on_with(arguments, checkpoint)
            for name, value in own.items():
                setattr(self, name, value)
        trained_on = Spaces.from_plain(checkpoint[KEY]["spaces"])
        self.spaces = checkpointing.spaces_to_go_on_with(trained_on, self.spaces, self.source.name)
        self._settings.know(spaces=self.spaces)
        for inputs in inputs_of(self):
            inputs.scale_as(trained_on.observation)
        self.align_networks()
        changes = changed_arguments(stored, self.hparams)
        resume.check_network(checkpoint, self.state_dict(), changes, strict)
        if trainer is not None and trainer.state.fn == "fit":
            checkpointing.require_code_again(stored, self._arguments)
            self._last_budget = stored.get(f"total_{self.experience.unit}", self.total_timesteps)
            self.experience.resume_from(checkpoint, trainer.ckpt_path or "", changes, self.ranks)
            if self._optimization.learners:
                self._optimization.load_state_dict(checkpoint[KEY]["optimization"])
            best_scores.forget_if_changed(checkpoint, self.hparams)
        self.metrics.load_state_dict(checkpoint[KEY]["metrics"])

    def _go_on_with(self, arguments: Arguments, checkpoint: Checkpoint) -> None:
        """Take a checkpoint's arguments. The networks are built again only if they would differ."""
        earlier = self._settings
        settings = resolve(arguments, edition_of_defaults(checkpoint), earlier=earlier)
        changes = settings.changes_from(earlier)
        settings.know(is_loaded=True)
        self._take(settings, changes)
        structural = [name for name in changes if changes[name] is When.NEVER]
        structural = [name for name in structural if name not in ("seed", "init_from")]
        if structural or (settings.spaces, settings.edition) != (earlier.spaces, earlier.edition):
            callbacks = getattr(self._trainer, "callbacks", [])
            with checkpointing.keeping_networks(self, self._as_built, callbacks, structural):
                self._build()
        self._follow_settings()


declare(Algorithm, Algorithm._initialize)
