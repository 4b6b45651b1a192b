"""Keeping the networks' statistics of the observations up to date."""

from collections.abc import Callable
from typing import Any, Protocol

from lightning.pytorch.utilities import rank_zero_warn
from tensordict import TensorDict
from torch import Tensor

from lit_drl.data.dataset_statistics import measure, measure_rewards
from lit_drl.networks.inputs import Inputs
from lit_drl.networks.modes import device_of
from lit_drl.ranks import Ranks
from lit_drl.training.experience import Experience
from lit_drl.training.optimization.targets import TargetNetworks


class Normalizing(Protocol):
    target_networks: TargetNetworks

    def trained_networks(self) -> list[Any]: ...


class Statistics:
    """No network meets an observation in the env's own units, even in the first iteration.

    A new module starts with provisional statistics, from the envs' first observations. Those of
    its first rollout replace them.
    """

    def __init__(self, owner: Normalizing) -> None:
        self._owner, self._is_due_early = owner, False

    def start(self, experience: Experience, ranks: Ranks) -> None:
        own = [each for each in self._normalized() if not each.preprocessing.is_legacy]
        empty = [moments for each in own for moments in each.normalizers() if not moments.count]
        self._is_due_early = bool(empty) and not experience.is_on_policy
        if empty and self._is_frozen:
            rank_zero_warn(
                "freeze_statistics is on, but this module has no statistics yet, so nothing is "
                "normalised. Use it with init_from, or on a loaded module."
            )
        elif empty:
            self._update(lambda: experience.loader.simulator.current()["observation"], ranks)
            for moments in empty:
                moments.count.zero_()
            if (demonstrations := experience.known_in_advance) is not None:
                measure(demonstrations, self._owner.trained_networks())

    def before_learning(self, experience: Experience, batch: TensorDict, ranks: Ranks) -> None:
        if self._is_due_early:
            self._update(lambda: experience.latest("observation", batch), ranks)
            self._owner.target_networks.copy_buffers()

    def after_learning(self, experience: Experience, batch: TensorDict, ranks: Ranks) -> None:
        """Only now: on-policy updates must see observations as the policy that acted saw them."""
        if not (self._is_due_early or self._is_warming_up()):
            self._update(lambda: experience.latest("observation", batch), ranks)
        self._is_due_early = False

    def _is_warming_up(self) -> bool:
        """New statistics would change the actions of a policy that is being held back."""
        owner: Any = self._owner
        if owner.timesteps >= 2 * getattr(owner, "policy_warmup", 0):
            return False
        return all(moments.count for each in self._normalized() for moments in each.normalizers())

    @property
    def _is_frozen(self) -> bool:
        return getattr(self._owner, "freeze_statistics", False)

    def _update(self, observations: Callable[[], Tensor], ranks: Ranks) -> None:
        if not self._is_frozen and (normalized := self._normalized()):
            batch = observations().to(device_of(normalized[0]))
            for inputs in normalized:
                inputs.update_statistics(batch, ranks.mean)

    def _normalized(self) -> list[Inputs]:
        networks = self._owner.trained_networks()
        found = (getattr(x, name, None) for x in networks for name in ("inputs", "critic_inputs"))
        return [inputs for inputs in found if inputs is not None and inputs.normalizers()]


class DatasetStatistics:
    """A dataset's are taken once, before the first update."""

    def __init__(self, owner: Normalizing) -> None:
        self._owner: Any = owner

    def start(self, experience: Any, ranks: Ranks) -> None:
        owner, storage = self._owner, experience.loader.storage
        if owner.updates or owner.freeze_statistics:
            return
        measure(storage, owner.trained_networks())
        owner.target_networks.copy_buffers()
        if owner.reward_moments is not None:
            measure_rewards(storage, owner.reward_moments)

    def before_learning(self, experience: Any, batch: TensorDict, ranks: Ranks) -> None:
        pass

    def after_learning(self, experience: Any, batch: TensorDict, ranks: Ranks) -> None:
        pass
