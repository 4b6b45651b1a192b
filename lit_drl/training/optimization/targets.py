"""Target networks: frozen copies that trail the networks being trained."""

import torch
from torch import nn

from lit_drl import checks
from lit_drl.networks.structure import frozen_copy, outline, tensors_of


class TargetNetworks:
    """They are found by name each time, since a user may replace either one of a pair."""

    def __init__(self, owner: nn.Module, interval: int | None, tau: float | None) -> None:
        self.exist = interval is not None
        checks.only_with("a target_update_interval", self.exist, target_tau=tau)
        self.interval = checks.count(
            "target_update_interval (None for no target network)", checks.default(interval, 1)
        )
        self.tau = checks.positive("target_tau", checks.default(tau, 1.0), 1)
        self._owner, self._leaders = owner, dict[str, str]()

    def add(self, name: str, leader: str) -> None:
        """Give the owner a target network of this name, or None if there are none."""
        setattr(
            self._owner, name, frozen_copy(getattr(self._owner, leader)) if self.exist else None
        )
        if self.exist:
            self._leaders[name] = leader

    @torch.no_grad()
    def follow(self) -> None:
        """Move a fraction `tau` of the way to the leaders' weights, and take their buffers."""
        for target, leader in self._pairs():
            weights = dict(leader.named_parameters())
            for name, own in target.named_parameters():
                own.copy_(weights[name]) if self.tau == 1 else own.lerp_(weights[name], self.tau)
            buffers = dict(leader.named_buffers())
            for name, buffer in target.named_buffers():
                buffer.copy_(buffers[name])

    @torch.no_grad()
    def align(self) -> None:
        """Copy a leader again if its layers have changed. Weights that remain keep their lag."""
        for name, (target, leader) in zip(self._leaders, self._pairs(), strict=True):
            target.requires_grad_(False)
            if outline(target) != outline(leader):
                fresh, lagging = frozen_copy(leader).train(target.training), tensors_of(target)
                for key, tensor in tensors_of(fresh).items():
                    if key in lagging and lagging[key].shape == tensor.shape:
                        tensor.copy_(lagging[key])
                setattr(self._owner, name, fresh)

    def set_training(self, mode: bool) -> None:
        for target, _ in self._pairs():
            target.train(mode)

    def _pairs(self) -> list[tuple[nn.Module, nn.Module]]:
        owner = self._owner
        return [(getattr(owner, name), getattr(owner, to)) for name, to in self._leaders.items()]
