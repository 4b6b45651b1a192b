"""The envs for evaluation: several of its own, or one, or else the training envs."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

from lightning.pytorch.utilities import rank_zero_warn

from lit_drl.data.rollouts import RolloutLoader
from lit_drl.envs.backends.tensor_simulator import TensorSimulator
from lit_drl.envs.factory import opened_simulator
from lit_drl.envs.simulator import Simulator
from lit_drl.envs.source import EnvSource
from lit_drl.errors import ConfigError, TrainingError
from lit_drl.spaces.description import Spaces


class EvaluationEnvs:
    """Made when they are first needed, from `seed`, and kept until `close`."""

    def __init__(self, source: EnvSource, spaces: Spaces, num_envs: int, seed: list[int]) -> None:
        self.source, self.spaces, self.num_envs, self.seed = source, spaces, num_envs, seed
        self._kept: Simulator | None = None
        self._must_borrow = False

    @contextmanager
    def started(self, seed: list[int], training: RolloutLoader | None) -> Iterator[Simulator]:
        """Envs at the start of the episodes that `seed` decides. `training` has open ones."""
        is_new = self._kept is None
        if is_new and not self._must_borrow:
            self._kept = self._open_beside(training)
        if self._kept is not None:
            if not (is_new and seed == self.seed):
                self._kept.restart(seed)
            yield self._kept
            return
        assert training is not None
        training.is_mid_rollout = True  # so that its episodes are cut off, and not restored
        if training.simulator.source is self.source:
            with training.simulator.lent(seed):
                yield training.simulator
        else:
            training.close()
            with closing(self._open(1)) as simulator:
                simulator.restart(seed)
                yield simulator
        training.open()

    def close(self) -> None:
        if self._kept is not None:
            self._kept.close()
        self._kept, self._must_borrow = None, False

    def _open_beside(self, training: RolloutLoader | None) -> Simulator | None:
        """Try several envs, then one. An error that is not about their number comes up again."""
        if training is not None and training.simulator.source is self.source:
            self._must_borrow = isinstance(training.simulator, TensorSimulator)
            if self._must_borrow:  # it is costly, and there may be no second one
                _warn_of_short_epochs(training)
                return None
        if self.num_envs > 1:
            with suppress(ConfigError, TrainingError):
                return self._open(self.num_envs)
        try:
            return self._open(1)
        except (ConfigError, TrainingError) as error:
            if training is None:
                raise
            reason = "it is one instance" if self.source.is_instance else str(error).rstrip(".")
        self._must_borrow = True
        rank_zero_warn(
            f"There can be no second {self.source.name} ({reason}), so evaluation takes the place "
            "of training's, and cuts off its episodes in progress each time. Keep "
            "timesteps_per_epoch well above their length, or give an eval_env, or set "
            "eval_episodes=0."
        )
        return None

    def _open(self, num_envs: int) -> Simulator:
        return opened_simulator(self.source, self.spaces, num_envs, self.seed)


def _warn_of_short_epochs(training: RolloutLoader) -> None:
    steps, limit = len(training) * training.rollout_length, training.simulator.time_limit
    if training.has_even_batches and limit and steps < limit:
        rank_zero_warn(
            f"Each validation restarts {training.simulator.source.name}, so training never gets "
            f"past step {steps:,} of an episode of {limit:,}. Raise timesteps_per_epoch, or give "
            "an eval_env, or set eval_episodes=0."
        )
