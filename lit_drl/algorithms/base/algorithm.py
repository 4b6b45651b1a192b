"""The LightningModule that every algorithm is: the budget, acting, logging and checkpoints."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from enum import IntEnum
from itertools import chain
from typing import Any, Self

import lightning as L
import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_warn
from tensordict import TensorDict
from torch import Tensor

from lit_drl import checks
from lit_drl.algorithms.base import checkpoint_format, trainer_setup
from lit_drl.algorithms.base.arguments import RecordsArguments, accepted_arguments, to_plain
from lit_drl.algorithms.base.checkpoint_files import CheckpointFiles
from lit_drl.algorithms.base.experience import Experience
from lit_drl.algorithms.base.metrics import Metrics
from lit_drl.algorithms.base.ranks import Ranks
from lit_drl.algorithms.evaluation import play_episodes
from lit_drl.data.rollouts import RolloutLoader
from lit_drl.envs.factory import describe, make_simulator
from lit_drl.envs.simulator import Simulator
from lit_drl.envs.source import Env, EnvSource, Wrapper
from lit_drl.functional.schedules import Schedule, Scheduled, parse_schedule
from lit_drl.networks.modes import evaluation_mode
from lit_drl.spaces.description import Spaces

STORED_SPACES: ContextVar[Spaces | None] = ContextVar("STORED_SPACES", default=None)
"""Set while a checkpoint's module is built, which must then leave the env alone."""

LOGS_PER_EPOCH = 10
LONGEST_LOG_INTERVAL = 5_000
DIAGNOSTICS_INTERVAL = 16
_CPU = torch.device("cpu")  # comparing with it is quicker than reading a device's type
_PLAIN_TYPES = frozenset((type(None), bool, int, str, Tensor))


class Stream(IntEnum):
    """Independent random streams, all drawn from the one seed."""

    LEARNING = 0
    TRAINING_ENVS = 1
    VALIDATION_ENVS = 2
    TEST_ENVS = 3
    USER_ACTIONS = 4


class Algorithm(L.LightningModule, RecordsArguments, ABC):
    """One batch is one iteration: a rollout, and every update that follows it.

    Args:
        env: A Gymnasium id, "module:Id", or a callable that returns a new env.
        env_kwargs: Passed to the env. For an Atari id: its preprocessing options.
        wrappers: Gymnasium wrappers, each a name, a class_path with init_args, or a callable.
        subprocess_envs: Step each env in a process of its own.
        num_envs: Envs stepped together, on each rank.
        total_timesteps: The budget, summed over envs and ranks.
        timesteps_per_epoch: Between validations and checkpoints. Default: budget / 20.
        gamma: The discount factor.
        lr: The learning rate, or a schedule.
        seed: Decides the weights, the envs and every draw. Default: drawn from torch.
        eval_episodes: Greedy episodes in each validation. 0 turns validation off.
        eval_max_steps: Cuts off an evaluation episode. Default: the env's limit, or 10,000.
        eval_from_return: Skip validation until a training episode scores this, or the budget ends.
    """

    rollout_length: int
    save_replay = False
    wants_diagnostics = True  # only some iterations do: they can cost as much as a small update

    def __init__(
        self,
        env: Env,
        *,
        env_kwargs: dict[str, Any] | None = None,
        wrappers: Sequence[Wrapper] | None = None,
        subprocess_envs: bool = False,
        num_envs: int = 1,
        total_timesteps: int = 100_000,
        timesteps_per_epoch: int | None = None,
        gamma: float = 0.99,
        lr: Scheduled = 1e-3,
        seed: int | None = None,
        eval_episodes: int = 10,
        eval_max_steps: int | None = None,
        eval_from_return: float | None = None,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.num_envs = checks.count("num_envs", num_envs)
        self.total_timesteps = checks.count("total_timesteps", total_timesteps)
        self.timesteps_per_epoch = checks.count(
            "timesteps_per_epoch",
            checks.default(timesteps_per_epoch, math.ceil(self.total_timesteps / 20)),
        )
        self.gamma = checks.number("gamma", gamma, 0, 1)
        self.lr = self.schedule("lr", lr)
        self.eval_episodes = checks.count("eval_episodes", eval_episodes, 0)
        self.eval_max_steps = (
            None if eval_max_steps is None else checks.count("eval_max_steps", eval_max_steps)
        )
        self.eval_from_return = (
            None
            if eval_from_return is None
            else checks.number("eval_from_return", eval_from_return)
        )
        self.source = EnvSource(
            env, env_kwargs or {}, wrappers or (), checks.flag("subprocess_envs", subprocess_envs)
        )
        self.is_loaded = STORED_SPACES.get() is not None
        self.spaces = STORED_SPACES.get() or describe(self.source)
        self.timesteps = self.updates = 0
        self.run_record: dict[str, Any] = {}  # the command line's config and MLflow run
        self.ranks, self.metrics, self.experience = Ranks(), Metrics(), Experience(self)
        self._seed_was_drawn = seed is None
        self._set_seed(int(torch.randint(2**31, ())) if seed is None else seed)

    # What an algorithm provides

    @abstractmethod
    def choose_action(
        self, observation: Tensor, action_mask: Tensor | None, rng: np.random.Generator | None
    ) -> Tensor:
        """Actions for a batch of encoded observations: greedy, or exploring with `rng`."""

    @abstractmethod
    def learn(self, batch: TensorDict) -> None:
        """All the updates of one iteration."""

    def explore(self, observation: Tensor, action_mask: Tensor | None) -> dict[str, Tensor]:
        """The "action" to take in training, and whatever else the rollout should keep."""
        return {"action": self.choose_action(observation, action_mask, self.rng)}

    def after_learning(self) -> None:
        pass

    def make_loader(self, simulator: Simulator) -> RolloutLoader:
        return RolloutLoader(simulator, self, self.rollout_length)

    def rank_state(self) -> dict[str, Any]:
        """What a resume needs that differs between ranks."""
        return {}

    def load_rank_state(self, state: dict[str, Any]) -> None:
        pass

    # What an algorithm may use

    def schedule(self, name: str, value: Scheduled, high: float = math.inf) -> Schedule:
        return parse_schedule(name, value, self.total_timesteps, high)

    def record(self, name: str, value: Tensor | float) -> None:
        """Log the mean of these values, against timesteps. Far cheaper than `self.log`."""
        self.metrics.record(name, value)

    def settle_arguments(self, **resolved: Any) -> None:
        """Store the values chosen for arguments left open, so that a checkpoint has them."""
        arguments = self._arguments
        arguments |= {k: v for k, v in resolved.items() if k in accepted_arguments(type(self))}
        self.save_hyperparameters({name: to_plain(value) for name, value in arguments.items()})

    # Acting

    def act(self, observation: Any, deterministic: bool = True, action_mask: Any = None) -> Any:
        """What `env.step` takes, for one observation as `env.reset` or `env.step` gave it."""
        actions, mask = self.spaces.action, None
        if action_mask is not None:
            masks = actions.encode_mask(action_mask)[None]
            actions.require_a_choice(masks)
            mask = torch.from_numpy(masks).to(self.device)
        rng = None if deterministic else self._user_rng
        with self.evaluating():
            action = self.choose_action(self.encode(observation), mask, rng)
        decoded = actions.decode(action.numpy(force=True))[0]
        return int(decoded) if actions.kind == "discrete" else np.asarray(decoded)

    def encode(self, observation: Any) -> Tensor:
        """One raw observation, as a batch for the network."""
        encoded = self.spaces.observation.encode(observation, batched=False)
        return torch.from_numpy(encoded).to(self.device)

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """No gradients, and layers such as dropout in their evaluation mode."""
        with evaluation_mode(self), torch.no_grad():
            yield

    @contextmanager
    def acting(self) -> Iterator[None]:
        """The context of a rollout, which Lightning runs outside its own."""
        yield

    def collect_step(self, observation: Tensor, action_mask: Tensor | None) -> dict[str, Tensor]:
        device = self._device
        if device == _CPU:
            return self.explore(observation, action_mask)
        mask = None if action_mask is None else action_mask.to(device)
        return self.explore(observation.to(device), mask)

    # Training

    @property
    def trainer(self) -> L.Trainer:
        return super().trainer

    @trainer.setter
    def trainer(self, trainer: L.Trainer | None) -> None:
        L.LightningModule.trainer.fset(self, trainer)  # type: ignore[attr-defined]
        if trainer is not None and trainer.max_epochs is None:
            # The budget ends the fit. Lightning would warn, and stop at 1,000 epochs, before
            # calling any hook.
            trainer.fit_loop.max_epochs = -1

    def check_before_fit(self, trainer: L.Trainer) -> None:
        """Refuse a Trainer, or a machine, that this module cannot train with."""
        trainer_setup.refuse_unsupported(trainer)

    def configure_callbacks(self) -> list[L.Callback]:
        if self.trainer.state.fn == "fit":  # the one hook that runs before Lightning's own checks
            self.check_before_fit(self.trainer)
        installed = self.trainer.callbacks  # type: ignore[attr-defined]
        is_there = any(isinstance(callback, trainer_setup.CloseEnvs) for callback in installed)
        return [] if is_there else [trainer_setup.CloseEnvs()]

    def setup(self, stage: str) -> None:
        if stage == "fit" and not self.eval_episodes:
            self.trainer.limit_val_batches = 0
        CheckpointFiles.install(self.trainer.strategy)
        self.ranks = Ranks(self.trainer.global_rank, self.trainer.world_size)
        if self.experience.loader is None:
            self._set_seed(self.ranks.gather(self.seed)[0])

    def new_loader(self) -> RolloutLoader:
        self.rng = np.random.default_rng([*self._stream(Stream.LEARNING), self.timesteps])
        seed = [*self._stream(Stream.TRAINING_ENVS), self.timesteps]
        return self.make_loader(make_simulator(self.source, self.spaces, self.num_envs, seed))

    def train_dataloader(self) -> RolloutLoader:
        loader = self.experience.open()
        per_iteration = self.num_envs * loader.rollout_length * self.ranks.size
        loader.iterations_per_epoch = math.ceil(self.timesteps_per_epoch / per_iteration)
        trainer_setup.fit_logging_to_epoch(self.trainer, len(loader))
        return loader

    @property
    def loader(self) -> RolloutLoader:
        assert self.experience.loader is not None, "There is no loader before the first fit."
        return self.experience.loader

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        return batch.to(device) if device != _CPU and isinstance(batch, TensorDict) else batch

    def on_train_start(self) -> None:
        self.experience.restore_torch_generators()
        self.trainer.should_stop = self.timesteps >= self.total_timesteps
        if self.trainer.should_stop:
            rank_zero_warn(
                f"The budget of {self.total_timesteps:,} timesteps is already spent. Raise "
                "total_timesteps to train on."
            )
        self.metrics.timesteps = min(self.metrics.timesteps, self.timesteps)
        self.metrics.start_clock()

    def training_step(self, batch: TensorDict, batch_idx: int) -> None:
        timesteps = self.timesteps + self.iteration_timesteps()
        interval = min(math.ceil(self.timesteps_per_epoch / LOGS_PER_EPOCH), LONGEST_LOG_INTERVAL)
        is_over = timesteps >= self.total_timesteps
        logs = is_over or timesteps // interval > self.timesteps // interval
        self.wants_diagnostics = logs or batch_idx % DIAGNOSTICS_INTERVAL == 0
        self.learn(batch)
        self.after_learning()
        self.timesteps = timesteps
        self.metrics.tick()
        if logs:
            self._log_progress()
        if is_over:
            self.trainer.should_stop = True

    def iteration_timesteps(self) -> int:
        return self.loader.timesteps_collected * self.ranks.size

    def on_train_epoch_start(self) -> None:
        self.metrics.start_clock()  # validation and saving are not training time

    def teardown(self, stage: str) -> None:
        self.experience.close()

    # Validation and testing

    def val_dataloader(self) -> range:
        return range(1)

    def test_dataloader(self) -> range:
        return range(1)

    def validation_step(self, batch: int, batch_idx: int) -> None:
        if not (self.trainer.sanity_checking or self._is_too_early_to_validate()):
            self._evaluate("val", Stream.VALIDATION_ENVS)
        self.metrics.start_clock()

    def _is_too_early_to_validate(self) -> bool:
        return (
            self.eval_from_return is not None
            and self.trainer.state.fn == "fit"
            and self.metrics.best_score < self.eval_from_return
            and self.timesteps < self.total_timesteps
        )

    def test_step(self, batch: int, batch_idx: int) -> None:
        self._evaluate("test", Stream.TEST_ENVS)

    def _evaluate(self, prefix: str, stream: Stream) -> None:
        episodes = self.eval_episodes or 10  # asked for by name, though off during the fit
        own_share = len(range(self.ranks.index, episodes, self.ranks.size))
        seed = [*self._stream(stream), self.timesteps]
        own = play_episodes(self, self.source, own_share, seed, self.eval_max_steps)
        scores, lengths = zip(*chain(*self.ranks.gather(own)), strict=True)
        results = {
            f"{prefix}/return": float(np.mean(scores)),
            f"{prefix}/episode_length": float(np.mean(lengths)),
        }
        is_fit = self.trainer.state.fn == "fit"
        # The ranks already agree. Without sync_dist, Lightning would warn that they may not.
        self.log_dict(results, logger=False if is_fit else None, batch_size=1, sync_dist=True)
        if is_fit:
            self._send_to_loggers(results)
        else:  # validate() and test() return only what Lightning logs itself, at this step
            self.trainer.fit_loop.epoch_loop._batches_that_stepped = self.timesteps

    # Logging

    def _log_progress(self) -> None:
        simulator = self.loader.simulator
        finished, simulator.finished = self.ranks.gather(simulator.finished), []
        summary = self.metrics.summarize(self.timesteps, chain(*finished))
        self.trainer.callback_metrics.update({k: torch.tensor(v) for k, v in summary.items()})
        self._send_to_loggers(summary)

    def _send_to_loggers(self, metrics: dict[str, float]) -> None:
        for logger in self.trainer.loggers:
            logger.log_metrics(metrics, step=self.timesteps)

    def on_train_epoch_end(self) -> None:
        for logger in self.trainer.loggers:
            logger.save()

    # Checkpoints

    def get_extra_state(self) -> Tensor:
        # In the state dict, which is all that comes back from a spawned process.
        return torch.tensor([self.timesteps, self.updates])

    def set_extra_state(self, state: Tensor) -> None:
        self.timesteps, self.updates = state.tolist()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[checkpoint_format.KEY] = checkpoint_format.header(self)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint_format.check_fits(checkpoint, self)
        self.metrics.load_state_dict(checkpoint[checkpoint_format.KEY]["metrics"])
        if self._trainer is not None and self.trainer.state.fn == "fit":
            if self._seed_was_drawn:
                self._set_seed(checkpoint["hyper_parameters"].get("seed", self.seed))
            self.experience.resume_from(checkpoint, self.trainer.ckpt_path or "")

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: Any, map_location: Any = None, **overrides: Any
    ) -> Self:
        """As `lit_drl.load`, for this class. The way to load a subclass of your own."""
        checkpoint = checkpoint_format.read_checkpoint(checkpoint_path)
        return cls.from_checkpoint(checkpoint, overrides).to(map_location or "cpu")

    @classmethod
    def from_checkpoint(cls, checkpoint: dict[str, Any], overrides: dict[str, Any]) -> Self:
        arguments = checkpoint_format.stored_arguments(checkpoint, cls, overrides)
        spaces = Spaces.from_plain(checkpoint[checkpoint_format.KEY]["spaces"])
        changes_env = overrides.keys() & checkpoint_format.ENV_ARGUMENTS
        token = STORED_SPACES.set(None if changes_env else spaces)
        try:
            module = cls(**arguments)
        finally:
            STORED_SPACES.reset(token)
        module.on_load_checkpoint(checkpoint)
        module.load_state_dict(checkpoint["state_dict"])
        return module

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning sets a name around every hook, and nn.Module would search it for parameters.
        if type(value) in _PLAIN_TYPES and name in self.__dict__:
            self.__dict__[name] = value
        else:
            super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        # A copy of the module leaves the envs and the replay behind.
        return super().__getstate__() | {"experience": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.experience = Experience(self)

    def _set_seed(self, seed: int) -> None:
        self.seed = checks.count("seed", seed, 0)
        self.rng = np.random.default_rng(self._stream(Stream.LEARNING))
        self._user_rng = np.random.default_rng(self._stream(Stream.USER_ACTIONS))
        self.settle_arguments(seed=self.seed)

    def _stream(self, stream: Stream) -> list[int]:
        return [self.seed, stream, self.ranks.index]
