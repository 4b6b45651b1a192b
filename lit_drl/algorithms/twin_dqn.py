"""Double Q-learning with two networks."""

import torch
from torch import Tensor

from lit_drl.algorithms.dqn import DQN
from lit_drl.data.minibatches import Minibatch
from lit_drl.errors import ConfigError
from lit_drl.networks.q_network import QNetwork
from lit_drl.settings.resolve import Settings
from lit_drl.training.optimization.graph import Extras, Scalars


class TwinDQN(DQN):
    """Twin DQN: each of two Q-networks evaluates the action that the other one chooses.

    They share one replay buffer and draw a minibatch each. The first one acts. After van Hasselt,
    "Double Q-learning" (2010).
    """

    minibatches_per_update = 2

    def loss(self, minibatch: Minibatch, scalars: Scalars) -> tuple[Tensor, Extras]:
        own = self.network if self.target is None else self.target
        twin = self.twin if self.twin_target is None else self.twin_target
        first, second = ({key: x.chunk(2)[i] for key, x in minibatch.items()} for i in (0, 1))
        loss, extras = self.td_loss((own, twin, self.network), first, scalars)
        twin_loss, twin_extras = self.td_loss((twin, own, self.twin), second, scalars)
        return loss + twin_loss, {key: torch.cat([extras[key], twin_extras[key]]) for key in extras}

    def trained_networks(self) -> list[QNetwork]:
        return [self.network, self.twin]

    @classmethod
    def _check_settings(cls, settings: Settings) -> None:
        super()._check_settings(settings)
        if settings.double:
            raise ConfigError(
                "TwinDQN cannot be double: its twin already chooses the next action. Use "
                "DQN with double, or leave double off."
            )

    def _build_networks(self) -> None:
        super()._build_networks()
        self.twin: QNetwork = self._new_network(copy_encoder=True)
        self.twin_target: QNetwork | None
        self.target_networks.add("twin_target", online="twin")
