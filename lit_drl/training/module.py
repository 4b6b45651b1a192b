"""The LightningModule that every algorithm is: its loop, its budget and its metrics."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from enum import IntEnum
from itertools import chain
from pathlib import Path
from typing import Any

import lightning as L
import numpy as np
import torch
from tensordict import TensorDict
from torch import Tensor

from lit_drl import checks
from lit_drl.acting.tensors import without_float64
from lit_drl.checkpoints import resume
from lit_drl.checkpoints.arguments import Missing, accepted_arguments
from lit_drl.checkpoints.format import KEY, Checkpoint, Part
from lit_drl.data.rollouts import RolloutLoader
from lit_drl.envs import arguments
from lit_drl.envs.factory import describe, make_simulator
from lit_drl.envs.handle import TrainingEnvs
from lit_drl.envs.simulator import Simulator
from lit_drl.envs.source import Env, EnvSource, Wrapper
from lit_drl.evaluation.validation import Validation
from lit_drl.functional.schedules import Schedule, Scheduled
from lit_drl.ranks import Ranks
from lit_drl.training.budget import Budget
from lit_drl.training.checkpointing import STORED_SPACES, StoredAgent
from lit_drl.training.experience import Experience
from lit_drl.training.metrics import Metrics
from lit_drl.training.trainer import lifecycle
from lit_drl.training.trainer.refusals import refuse_unsupported

DIAGNOSTICS_INTERVAL = 16


class Stream(IntEnum):
    """Independent random streams, all drawn from the one seed."""

    LEARNING = 0
    TRAINING_ENVS = 1
    VALIDATION_ENVS = 2
    TEST_ENVS = 3
    USER_ACTIONS = 4


class Algorithm(StoredAgent):
    """One batch is one iteration: a rollout, and every update that follows it.

    Args:
        env: A Gymnasium id, "module:Id", an env, a vector env, or a callable that makes either.
        env_kwargs: Passed to the env. For an Atari id: its preprocessing options.
        wrappers: Gymnasium wrappers, each a name, a class_path with init_args, or a callable.
        subprocess_envs: Step each env in a process of its own.
        num_envs: Envs stepped together, on each rank. A vector env has its own number.
        info_keys: Log these values from the info of each episode's last step.
        total_timesteps: The budget, summed over envs and ranks.
        timesteps_per_epoch: Between validations and checkpoints. Default: budget / 20.
        gamma: The discount factor.
        lr: The learning rate, or a schedule.
        seed: Decides the weights, the envs and every draw. Default: drawn from torch.
        eval_env: Where validation and testing play. Default: as in training.
        eval_env_kwargs: Passed to eval_env. Without one, they update env_kwargs.
        eval_episodes: Greedy episodes in each validation. 0 turns validation off.
        eval_max_steps: Cuts off an evaluation episode. Default: the env's limit, or 10,000.
        eval_from_return: Skip validation until a training episode scores this, or the budget ends.
    """

    rollout_length: int
    highest_lr = math.inf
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
        info_keys: Sequence[str] | None = None,
        total_timesteps: int = 100_000,
        timesteps_per_epoch: int | None = None,
        gamma: float = 0.99,
        lr: Scheduled = 1e-3,
        seed: int | None = None,
        eval_env: Env | None = None,
        eval_env_kwargs: dict[str, Any] | None = None,
        eval_episodes: int = 10,
        eval_max_steps: int | None = None,
        eval_from_return: float | None = None,
    ) -> None:
        # A resume runs this again, with the arguments that it takes from its checkpoint.
        if "experience" not in vars(self):
            super().__init__()
            self.automatic_optimization = False
            self.timesteps = self.updates = 0
            self.run_record = {}  # the command line's config and MLflow run
            self.ranks, self.metrics, self.experience = Ranks(), Metrics(), Experience()
            self._set_seed(int(torch.randint(2**31, ())) if seed is None else seed)
        self._budget = Budget(total_timesteps, timesteps_per_epoch)
        self.gamma = checks.number("gamma", gamma, 0, 1)
        self._lr = self.schedule("lr", lr, self.highest_lr)
        self.eval_episodes = checks.count("eval_episodes", eval_episodes, 0)
        self.eval_max_steps = (
            None if eval_max_steps is None else checks.count("eval_max_steps", eval_max_steps)
        )
        self.eval_from_return = (
            None
            if eval_from_return is None
            else checks.number("eval_from_return", eval_from_return)
        )
        self._validation = Validation()
        subprocesses = checks.flag("subprocess_envs", subprocess_envs)
        source = EnvSource(env, env_kwargs or {}, wrappers or (), subprocesses, info_keys or ())
        self._take_env(source, checks.count("num_envs", num_envs))
        self.eval_source = arguments.for_evaluation(self.source, eval_env, eval_env_kwargs)
        if self.eval_source is not self.source and self._may_make(self.eval_source):
            arguments.require_spaces(self.eval_source, self.spaces)
        self.settle_arguments()

    def _take_env(self, source: EnvSource, asked_for: int) -> None:
        is_built_again = "source" in vars(self)
        self.source, self.num_envs = arguments.for_training(source, asked_for)
        self.is_loaded = STORED_SPACES.get() is not None
        self.spaces = STORED_SPACES.get() or describe(self.source)
        if self._may_make(source) or (is_built_again and not isinstance(source.env, Missing)):
            was_chosen = asked_for != accepted_arguments(type(self)).get("num_envs")
            self.num_envs = arguments.size_of_vector(self.source, self.num_envs, was_chosen)
        if self.num_envs != asked_for:
            self.settle_arguments(num_envs=self.num_envs)

    def _may_make(self, source: EnvSource) -> bool:
        return not (self.is_loaded or isinstance(source.env, Missing))

    # What an algorithm provides, besides `choose_action`

    @abstractmethod
    def learn(self, batch: TensorDict) -> None:
        """All the updates of one iteration."""

    def explore(self, observation: Tensor, action_mask: Tensor | None) -> dict[str, Tensor]:
        """The "action" to take in training, and whatever else the rollout should keep."""
        return {"action": self.choose_action(observation, action_mask, self.rng)}

    def make_loader(self, simulator: Simulator) -> RolloutLoader:
        return RolloutLoader(simulator, self, self.rollout_length)

    def rank_state(self) -> dict[str, Any]:
        """What a resume needs that differs between ranks."""
        return {}

    def load_rank_state(self, state: dict[str, Any]) -> None:
        pass

    # The stages of a fit, in their order. Unlike Lightning's hooks, these must call `super()`.

    def check_before_fit(self, trainer: L.Trainer) -> None:
        """Refuse a Trainer, or a machine, that this module cannot train with."""
        refuse_unsupported(trainer)

    def before_fit(self) -> None:
        """The optimisers exist. A checkpoint's state has not reached them yet."""

    def before_training(self) -> None:
        """Everything has been restored."""

    def before_rollout(self) -> None:
        pass

    def after_learning(self) -> None:
        pass

    def after_fit(self) -> None:
        """Also after an exception, and after the Trainer's other methods."""
        self._validation.close()
        self.experience.close()

    # What an algorithm may use

    def schedule(self, name: str, value: Scheduled, high: float = math.inf) -> Schedule:
        return self._budget.schedule(name, value, high)

    def record(self, name: str, value: Tensor | float) -> None:
        """Log the mean of these values, against timesteps. Far cheaper than `self.log`."""
        self.metrics.record(name, value)

    def log(self, *args: Any, batch_size: int | None = None, **kwargs: Any) -> None:
        """Lightning's. In a mean over an epoch, each iteration counts once."""
        super().log(*args, batch_size=batch_size or 1, **kwargs)  # type: ignore[misc]

    # Arguments that may be changed between fits

    @property
    def total_timesteps(self) -> int:
        return self._budget.total

    @total_timesteps.setter
    def total_timesteps(self, total: int) -> None:
        self._budget.resize(total)
        self._change_argument("total_timesteps", self._budget.total)

    @property
    def timesteps_per_epoch(self) -> int:
        return self._budget.per_epoch

    @timesteps_per_epoch.setter
    def timesteps_per_epoch(self, length: int) -> None:
        self._budget.set_epoch(length)
        self._change_argument("timesteps_per_epoch", self._budget.per_epoch)

    @property
    def lr(self) -> Schedule:
        return self._lr

    @lr.setter
    def lr(self, value: Scheduled) -> None:
        # In place, since the learners hold this schedule.
        vars(self._lr).update(vars(self.schedule("lr", value, self.highest_lr)))
        self._change_argument("lr", value)

    def _change_argument(self, name: str, value: Any) -> None:
        self._arguments.change(name, value)
        self.settle_arguments()

    # Collecting

    def new_loader(self) -> RolloutLoader:
        self.rng = np.random.default_rng([*self._stream(Stream.LEARNING), self.timesteps])
        seed = [*self._stream(Stream.TRAINING_ENVS), self.timesteps]
        return self.make_loader(make_simulator(self.source, self.spaces, self.num_envs, seed))

    def train_dataloader(self) -> RolloutLoader:
        loader = self.experience.open(self)
        per_iteration = self.num_envs * loader.rollout_length * self.ranks.size
        loader.iterations_per_epoch = math.ceil(self.timesteps_per_epoch / per_iteration)
        loader.epoch_is_over = False
        # Lightning warns of epochs shorter than log_every_n_steps, and ours often are.
        trainer: Any = self.trainer
        trainer.log_every_n_steps = min(trainer.log_every_n_steps, len(loader))
        return loader

    @property
    def loader(self) -> RolloutLoader:
        assert self.experience.loader is not None, "There is no loader before the first fit."
        return self.experience.loader

    def open_loader(self) -> RolloutLoader | None:
        loader = self.experience.loader
        return loader if loader is not None and loader.simulator.is_open else None

    @property
    def envs(self) -> TrainingEnvs:
        """This rank's training envs, with `get_attr`, `set_attr` and `call`."""
        loader = self.open_loader()
        return TrainingEnvs(None if loader is None else loader.simulator)

    @contextmanager
    def acting(self) -> Iterator[None]:
        """The context of a rollout, which Lightning runs outside its own."""
        yield

    def collect_step(self, observation: Tensor, action_mask: Tensor | None) -> dict[str, Tensor]:
        mask = None if action_mask is None else action_mask.to(self.device)
        return self.explore(observation.to(self.device), mask)

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        if isinstance(batch, TensorDict):
            return batch if device.type == "cpu" else batch.to(device)
        return super().transfer_batch_to_device(without_float64(batch), device, dataloader_idx)

    # Training

    @property
    def trainer(self) -> L.Trainer:
        return super().trainer

    @trainer.setter
    def trainer(self, trainer: L.Trainer | None) -> None:
        """The first that a module hears of a run, and no hook that a user would override."""
        L.LightningModule.trainer.fset(self, trainer)  # type: ignore[attr-defined]
        if trainer is not None and trainer.lightning_module is self:  # else we are a submodule
            self.align_networks()
            lifecycle.adapt(trainer)
            if trainer.state.fn == "fit":
                self.check_before_fit(trainer)

    def join_ranks(self, index: int, size: int) -> None:
        self.ranks = Ranks(index, size)
        if self.experience.loader is None:
            self._set_seed(self.ranks.gather(self.seed)[0])

    def training_step(self, batch: TensorDict, batch_idx: int) -> None:
        loader, before = self.loader, self.timesteps
        collected = loader.timesteps_collected
        is_even = loader.has_even_batches
        after = before + (
            collected * self.ranks.size if is_even else sum(self.ranks.gather(collected))
        )
        logs = self._budget.logs_between(before, after)
        self.wants_diagnostics = logs or batch_idx % DIAGNOSTICS_INTERVAL == 0
        self.learn(batch)
        self.after_learning()
        self.timesteps = after
        self.metrics.tick()
        if logs:
            self._log_progress()
        if after >= self.total_timesteps:
            self.trainer.should_stop = True
        if not is_even and self._budget.epoch_ends_between(before, after):
            loader.epoch_is_over = True  # which Lightning cannot tell from its count of batches
            lifecycle.validate_after(self.trainer, batch_idx + 1)

    def _log_progress(self) -> None:
        simulator = self.loader.simulator
        finished, simulator.finished = self.ranks.gather(simulator.finished), []
        summary = self.metrics.summarize(self.timesteps, chain(*finished))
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

    def _evaluate(self, prefix: str, stream: Stream) -> None:
        episodes, has_successes = self.eval_episodes, self.metrics.has_successes
        results = self._validation.play(
            self, episodes, self.ranks, self._stream(stream), prefix, has_successes
        )
        is_fit = self.trainer.state.fn == "fit"
        # The ranks already agree. Without sync_dist, Lightning would warn that they may not.
        self.log_dict(results, logger=False if is_fit else None, sync_dist=True)
        if is_fit:  # validate() and test() return only what Lightning logs itself
            self._send_to_loggers(results)

    # Checkpoints

    def stored_parts(self) -> dict[str, Part]:
        return {"metrics": self.metrics}

    def gather_rank_states(self, folder: Path | None) -> list[dict[str, Any]]:
        return self.experience.gather_states(self, folder)

    def resume_from(self, checkpoint: Checkpoint, changes: resume.Changes) -> None:
        if "seed" in changes and self._arguments.is_open("seed"):
            del changes["seed"]
            self._set_seed(checkpoint["hyper_parameters"]["seed"])
        path, ranks = self.trainer.ckpt_path or "", self.ranks
        fits = resume.check_resumable(checkpoint, path, changes, ranks.size, self.save_replay)
        states = checkpoint[KEY].get("ranks")
        state = states[ranks.index] if states and fits else None
        self.experience.resume_from(state, resume.find_replay_folder(checkpoint, path), not fits)

    def _set_seed(self, seed: int) -> None:
        self.seed = checks.count("seed", seed, 0)
        self.rng = np.random.default_rng(self._stream(Stream.LEARNING))
        self._user_rng = np.random.default_rng(self._stream(Stream.USER_ACTIONS))
        self.settle_arguments(seed=self.seed)

    def _stream(self, stream: Stream) -> list[int]:
        return [self.seed, stream, self.ranks.index]
