"""The family that learns from a dataset, with no env in training."""

from abc import abstractmethod
from operator import attrgetter
from typing import Any, ClassVar

from tensordict import TensorDict
from torch import Tensor

from lit_drl import checks
from lit_drl.data.minibatches import Minibatch
from lit_drl.envs.source import Env
from lit_drl.errors import ConfigError
from lit_drl.networks.normalization import RewardScale
from lit_drl.settings.declare import Auto, Defaults, Derived, Setting, When, absent, group, setting
from lit_drl.settings.defaults import falling_rate, hidden_layers
from lit_drl.settings.resolve import Settings
from lit_drl.training.budget import EPOCHS
from lit_drl.training.dataset_experience import Transitions
from lit_drl.training.dataset_source import Dataset
from lit_drl.training.module import Algorithm
from lit_drl.training.optimization.graph import Extras, Scalars
from lit_drl.training.shared_settings import (
    NetworkSettings,
    architecture_of,
    check_network_settings,
)
from lit_drl.training.statistics import DatasetStatistics

MOST_BYTES_IN_A_BATCH = 2**26  # of observations
# An update carries values τ steps further back in time. With too few steps, a policy is myopic.
BACKUPS = 400


def _updates_per_iteration(settings: Settings) -> int:
    fitting = MOST_BYTES_IN_A_BATCH // (settings.batch_size * settings.spaces.observation.nbytes)
    return max(1, min(50, settings.total_updates // 100, fitting))


@group
class ValueSettings:
    """Of the modules that learn values from a dataset."""

    n_step: Setting[int] = setting(
        "Rewards summed before bootstrapping. More pull the values towards the logged policy's.",
        default=1,
    )
    target_tau: Auto[float] = setting(
        "The Polyak coefficient τ of the soft target update, which follows each update.",
        default=Derived(
            f"{BACKUPS} / total_updates, within 0.005 to 0.1",
            lambda settings: min(0.1, max(0.005, BACKUPS / settings.total_updates)),
        ),
        check=lambda name, value: checks.positive(name, value, 1),
    )


class Offline(NetworkSettings, Algorithm):
    """The base of BC, IQL and CQL.

    A subclass gives its networks and its loss. The clock, `timesteps`, counts updates.
    """

    dataset: Setting[Dataset] = setting(
        "An OfflineDataset, its folder, a Minari id, or a dict of a table's path, as `table`, and "
        "from_table's arguments.",
        kw_only=False,
        when=When.BEFORE_TRAINING,
    )
    env: Setting[Env | None] = setting(  # type: ignore[assignment]
        "An env to validate in. It also gives the spaces. Nothing is learnt from it.",
        default=None,
        when=When.BETWEEN_FITS,
    )
    total_updates: Setting[int] = setting("The training budget.", default=20_000)
    updates_per_epoch: Auto[int] = setting(
        "Updates between validations and checkpoints.",
        default=Derived(
            f"total_updates / {EPOCHS}",
            lambda settings: -(-settings.total_updates // EPOCHS),
            is_stored=False,
        ),
        when=When.BETWEEN_FITS,
    )
    updates_per_iteration: Auto[int] = setting(
        "Gradient steps in one of Lightning's batches.",
        default=Derived("50, or fewer for a small budget or large images", _updates_per_iteration),
        when=When.BETWEEN_FITS,
    )
    batch_size: Setting[int] = setting("Transitions in an update, on each rank.", default=256)
    eval_episodes: Auto[int] = setting(
        "Episodes in each validation. 0 plays none.",
        default=Derived(
            "10 with an env, else 0", lambda s: 0 if s.env is None else 10, is_stored=False
        ),
        low=0,
        when=When.BETWEEN_FITS,
    )
    normalize_rewards: Setting[bool] = setting(
        "Learn from rewards divided by their root mean square. Values stay in the data's units.",
        default=True,
        when=When.NEVER,
    )
    total_timesteps: Setting[int] = absent(property(attrgetter("total_updates")))
    timesteps_per_epoch: Auto[int] = absent(property(attrgetter("updates_per_epoch")))
    num_envs: Setting[int] = absent(1)
    eval_env: Setting[Env | None] = absent()
    eval_env_kwargs: Setting[dict[str, Any] | None] = absent()
    eval_wrappers: Setting[Any] = absent()
    eval_from_return: Setting[float | None] = absent()
    agents: Setting[Any] = absent()
    opponents: Setting[Any] = absent()
    eval_opponents: Setting[Any] = absent()
    agent_ids: Setting[bool] = absent(False)
    pool_size: Auto[int] = absent()
    snapshot_interval: Auto[int] = absent()
    latest_opponent_rate: Auto[float] = absent()
    defaults = Defaults(lr=falling_rate(1e-3, 3e-4), hidden_sizes=hidden_layers(128, 128))
    experience_kind: ClassVar[type[Transitions]] = Transitions
    statistics_kind = DatasetStatistics
    target_update_interval: int | None = 1

    # What a subclass provides

    @abstractmethod
    def loss(self, minibatch: Minibatch, scalars: Scalars) -> tuple[Tensor, Extras]:
        """The loss, and extras that are logged under their names."""

    # The update

    def before_learning(self, batch: TensorDict) -> None:
        super().before_learning(batch)
        if self.reward_moments is not None:
            batch.set("reward", self.reward_moments.scale(batch["reward"]))

    def learn(self, batch: TensorDict) -> None:
        scalars = self.scalars()
        for minibatch in self.experience.minibatches(batch):
            with self.target_networks.trailing() as then:
                self.learner.step(self.loss, minibatch, scalars, then=then)

    def planned_updates(self) -> int:
        return self.total_updates

    # Construction

    @classmethod
    def _check_settings(cls, settings: Settings) -> None:
        check_network_settings(settings)
        for name in ("eval_episodes", "env_kwargs", "wrappers", "info_keys"):
            if settings.env is None and getattr(settings, name):
                raise ConfigError(
                    f"{name} has no effect without an env: give one, or leave it out."
                )

    def _add_learners(self) -> None:
        self.learner = self.add_learner(self.parameters)

    def _build_networks(self) -> None:
        self.architecture = architecture_of(self._settings)
        self.reward_moments = RewardScale(is_centred=False) if self.normalize_rewards else None
