"""`init_from` a module that learnt from a dataset, into one with other networks."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from lit_drl.checkpoints.pretrained import FromCheckpoint, Pretrained
from lit_drl.networks.data_policy import TINY, shift_and_scale
from lit_drl.settings.resolve import Settings

Weights = dict[str, Tensor]
_POLICY_GRADIENTS = ("REINFORCE", "A2C", "NPG", "TRPO", "PPO")
_OFF_POLICY = ("SAC", "TD3", "TQC")
_OF_A_POLICY = ("BC", "IQL", *_POLICY_GRADIENTS, *_OFF_POLICY)
_TAKERS = {"BC": _OF_A_POLICY, "IQL": _OF_A_POLICY, "CQL": ("CQL", "DQN", "TwinDQN")}
# A clone of a deterministic controller has next to no noise, and could not explore.
LOWEST_LOG_STD = math.log(0.3)  # in standard deviations of the data's actions
FIRST_TEMPERATURE = 0.01


def adapted(source: Pretrained, algorithm: str) -> Pretrained:
    """The source as `algorithm` can use it. One that learnt online is left as it is."""
    if not isinstance(source, FromCheckpoint) or (kind := _kind_of(source)) is None:
        if algorithm in _TAKERS:
            source.refuse(f"it has the networks of {source.algorithm}, which {algorithm} lacks.")
        return source
    if algorithm not in _TAKERS[kind]:
        source.refuse(
            f"{algorithm} cannot use the networks of {kind}. Use {', '.join(_TAKERS[kind])}, or "
            "give the dataset as demonstrations."
        )
    if algorithm == kind:
        return source
    converted = replace(FromOffline(**vars(source)), algorithm=kind, taker=algorithm)
    return replace(converted, arguments=source.arguments | converted.network_arguments())


def _kind_of(source: FromCheckpoint) -> str | None:
    """By its networks, since a user's subclass has a name of its own."""
    if source.algorithm not in _TAKERS and "updates_per_iteration" not in source.arguments:
        return None
    networks = {name.partition(".")[0] for name in source.weights}
    return "IQL" if "value_network" in networks else "BC" if "actor" in networks else "CQL"


@dataclass
class FromOffline(FromCheckpoint):
    """Networks that the source lacks keep their new weights."""

    taker: str = ""

    @property
    def _has_boxes(self) -> bool:
        return self.spaces.action.box_dims > 0

    @property
    def _gives_critics(self) -> bool:
        return self.algorithm == "IQL" and self.taker in ("SAC", "TD3")

    def network_arguments(self) -> dict[str, Any]:
        if self.taker in _POLICY_GRADIENTS:
            own = {"memory": None, "normalize_rewards": True, "squash_mean": self._has_boxes}
            # A new critic's gradients would wreck shared layers. REINFORCE may have no critic.
            return own | {"shared_network": None if self.taker == "REINFORCE" else False}
        if self.algorithm == "CQL":
            return {"dueling": False, "noisy": False}
        return {"critic_layer_norm": True, "num_critics": 2} if self._gives_critics else {}

    def cautious_arguments(self, settings: Settings) -> dict[str, Any]:
        if "policy_warmup" not in settings.arguments.declared:
            return {}
        lr, budget = settings.lr.as_argument(), settings.total_timesteps
        if self.taker in _POLICY_GRADIENTS:
            lower = lr | {"start": lr["start"] / 5} if isinstance(lr, dict) else lr / 5
            return {"policy_warmup": min(budget // 10, 20_000), "lr": lower}
        warmup = min(budget // 5, 5000)
        if self.taker in _OFF_POLICY:
            fading: dict[str, Any] = {"start": 30.0, "end": 0.0, "timesteps": max(1, warmup)}
            fading["schedule"] = "exponential"
            return {"policy_warmup": warmup, "actor_lr": 1e-4, "imitation_coef": fading}
        return {"policy_warmup": warmup, "lr": 1e-4, "epsilon": 0.05}

    def weights_for(self, module: Any) -> Weights:
        own = module.state_dict()
        if self.algorithm == "CQL":
            twin = _renamed(self.weights, "network.", "twin.") if self.taker == "TwinDQN" else {}
            return self.weights | twin
        if self.taker in ("BC", "IQL"):
            return own | _renamed(self.weights, "actor.", "actor.")
        if self.taker in _POLICY_GRADIENTS:
            return own | self._for_a_policy_gradient()
        return own | self._for_off_policy(own)

    def _for_a_policy_gradient(self) -> Weights:
        taken = _renamed(self.weights, "actor.inputs.", "network.inputs.")
        taken |= _renamed(self.weights, "actor.body.", "network.actor.body.")
        if not self._has_boxes:
            return taken | _renamed(self.weights, "actor.head.", "network.actor.head.")
        weight, bias, _ = self._head()
        head = {"head.weight": weight, "head.bias": bias, "log_std": self._log_std(self._spread)}
        return taken | _renamed(head, "", "network.actor.")

    def _for_off_policy(self, own: Weights) -> Weights:
        taken = _renamed(self.weights, "actor.inputs.", "actor.inputs.")
        taken |= _renamed(self.weights, "actor.inputs.", "critics.inputs.")
        taken |= _renamed(self.weights, "actor.body.", "actor.body.")
        weight, bias, scale = self._head()
        if self.taker != "TD3":
            weight = torch.cat([weight, torch.zeros_like(weight)])
            bias = torch.cat([bias, self._log_std(scale)])
        taken |= {"actor.head.weight": weight, "actor.head.bias": bias}
        if "log_temperature" in own:
            taken["log_temperature"] = torch.tensor(math.log(FIRST_TEMPERATURE))
        return taken | self._critics() if self._gives_critics else taken

    @property
    def _spread(self) -> Tensor:
        return self.weights["actor.action_moments.variance"].sqrt()

    def _head(self) -> tuple[Tensor, Tensor, Tensor]:
        """The weight and bias that give the mean before tanh, and the scale that is in them."""
        mean = self.weights["actor.action_moments.mean"]
        is_bounded = torch.tensor(self.spaces.action.is_bounded, device=mean.device)
        shift, scale = shift_and_scale(mean, self._spread, is_bounded)
        weight, bias = (self.weights[f"actor.head.{name}"] for name in ("weight", "bias"))
        logits = (sum(self.spaces.action.sizes), 0)  # they come first, and stay as they are
        gain, offset = pad(scale, logits, value=1.0), pad(shift, logits)
        return gain[:, None] * weight, offset + gain * bias, scale

    def _log_std(self, scale: Tensor) -> Tensor:
        # An action that never varied in the data is explored as one that spans the bounds.
        scale = scale.where(self._spread > TINY, 1)
        return self.weights["actor.log_std"].clamp(min=LOWEST_LOG_STD) + scale.log()

    def _critics(self) -> Weights:
        """With the standardisation of actions moved into the first layer."""
        taken = _renamed(self.weights, "critics.", "critics.")
        moments = _renamed(taken, "critics.action_moments.", "")
        weight = taken["critics.hidden.0.weight"].clone()
        of_actions = weight[:, -len(moments["gain"]) :]
        of_actions *= moments["gain"][:, None]
        bias = taken["critics.hidden.0.bias"] - moments["mean"][None] @ of_actions
        taken = {name: x for name, x in taken.items() if ".action_moments." not in name}
        taken |= _renamed(self.weights, "reward_moments.", "reward_moments.")
        return taken | {"critics.hidden.0.weight": weight, "critics.hidden.0.bias": bias}


def _renamed(weights: Weights, old: str, new: str) -> Weights:
    """Only those whose names start with `old`."""
    return {new + name.removeprefix(old): x for name, x in weights.items() if name.startswith(old)}
