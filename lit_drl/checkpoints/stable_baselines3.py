"""Reading a Stable-Baselines3 agent, without that library and without unpickling anything.

Its zip holds the weights, and a JSON file that has a readable form beside each pickled object.
"""

import io
import json
import re
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor, nn

from lit_drl.checkpoints.editions import LATEST
from lit_drl.checkpoints.pretrained import Pretrained, with_scaling
from lit_drl.errors import CheckpointError
from lit_drl.networks.inputs import inputs_of
from lit_drl.spaces.actions import NO_BOUND, ActionLayout
from lit_drl.spaces.description import Spaces

Layer = tuple[Tensor, Tensor]  # a weight and a bias
_ON_POLICY = "stable_baselines3.common.policies"
_ALGORITHMS = {  # by the module of the policy's class
    _ON_POLICY: "PPO",
    "stable_baselines3.dqn.policies": "DQN",
    "stable_baselines3.sac.policies": "SAC",
    "stable_baselines3.td3.policies": "TD3",
    "sb3_contrib.qrdqn.policies": "QRDQN",
    "sb3_contrib.tqc.policies": "TQC",
}
_Q_NETWORKS = {"DQN": "q_net", "QRDQN": "quantile_net"}
_ACTOR_LAYERS = {"SAC": "actor.latent_pi", "TQC": "actor.latent_pi", "TD3": "actor.mu"}
_EXTRACTORS = ("FlattenExtractor", "NatureCNN")


def is_agent(path: Path) -> bool:
    try:
        with path.open("rb") as file, zipfile.ZipFile(file) as archive:
            return {"data", "policy.pth"} <= set(archive.namelist())
    except (OSError, zipfile.BadZipFile):
        return False


def read_agent(path: Path) -> "FromStableBaselines3":
    weights: dict[str, Tensor] = {}
    try:
        with path.open("rb") as file, zipfile.ZipFile(file) as archive:
            data = json.loads(archive.read("data"))
            for name in {"policy.pth", "pytorch_variables.pth"} & set(archive.namelist()):
                weights |= torch.load(io.BytesIO(archive.read(name)), "cpu", weights_only=True)
        agent = FromStableBaselines3(str(path), "", {}, LATEST, data, weights)
        agent.find_arguments()
    except CheckpointError:
        raise
    except Exception as error:
        raise CheckpointError(
            f"init_from cannot use {path}: it is damaged, or holds more than the weights and "
            f"settings that Stable-Baselines3 saves ({type(error).__name__})."
        ) from None
    return agent


@dataclass
class FromStableBaselines3(Pretrained):
    data: dict[str, Any]
    weights: dict[str, Tensor]

    # Its arguments

    def find_arguments(self) -> None:
        options, policy = self.data["policy_kwargs"], self.data["policy_class"]["__module__"]
        if policy not in _ALGORITHMS:
            self.refuse(
                f"its policy is from {policy}. Only the MlpPolicy and CnnPolicy of PPO, A2C, TRPO, "
                "DQN, QRDQN, SAC, TD3 and TQC can be read."
            )
        self.algorithm = _ALGORITHMS[policy]
        activation = _class_name(options.get("activation_fn", "Tanh" * (policy == _ON_POLICY)))
        extractor = options.get("features_extractor_class")
        if _class_name(self.data["observation_space"][":type:"]) == "Dict":
            self.refuse("it has a MultiInputPolicy, for Dict observations.")
        if self.data.get("use_sde"):
            self.refuse("it was trained with use_sde, and no policy here has gSDE.")
        if activation not in ("", "ReLU", "Tanh"):
            self.refuse(f"its activation_fn is {activation}, and not ReLU or Tanh.")
        is_theirs = "stable_baselines3." in str(extractor) and _class_name(extractor) in _EXTRACTORS
        if extractor and not is_theirs:
            self.refuse(f"its features_extractor_class is {_class_name(extractor)}.")
        actor, *critics = self._bodies()
        sizes = _sizes(actor)
        if different := [_sizes(body) for body in critics if _sizes(body) != sizes]:
            self.refuse(
                f"its net_arch gives the actor the layers {sizes} and the critic {different[0]}. "
                "Here both have the same hidden_sizes."
            )
        self.arguments = {
            "encoder": "nature-sb3" if self._has_cnn else None,
            "hidden_sizes": sizes,
            "activation": (activation.lower() or "relu") if sizes else None,
            "normalize_observations": False,
            "normalize_rewards": False,
        } | self._own_arguments(len(sizes) > self._has_cnn, len(critics))

    def _own_arguments(self, has_mlp: bool, critics: int) -> dict[str, Any]:
        if self.algorithm == "PPO":
            is_shared = self.data["policy_kwargs"].get("share_features_extractor", True)
            may_share = self._has_cnn and not has_mlp and str(is_shared) == "True"
            separate = {} if may_share else {"shared_network": False}
            return {"memory": None, "baseline": "value", **separate}
        if self.algorithm in _Q_NETWORKS:
            plain: dict[str, Any] = {"layer_norm": False, "dueling": False, "noisy": False}
            quantiles = self.data.get("n_quantiles")
            return plain | ({"num_quantiles": quantiles} if quantiles else {})
        found: dict[str, Any] = {"num_critics": critics, "critic_layer_norm": False}
        if self.algorithm != "TD3":
            is_learned = "log_ent_coef" in self.weights
            found["temperature"] = "auto" if is_learned else float(self.data["ent_coef"])
        if self.algorithm == "TQC":
            found["num_quantiles"] = len(self._layers("critic.qf0")[-1][1])
        return found

    # Its spaces

    def spaces_for(self, own: Spaces, env: str) -> Spaces:
        seen, (part, *_) = self.data["observation_space"], own.observation.parts
        shape = _whole_numbers(seen["_shape"])
        if part.kind == "categorical":
            fits = _choices(seen) == part.sizes and not any(part.starts)
        else:
            transposed = (*part.shape[2:], *part.shape[:2]) if self._has_pixels else None
            is_categorical = "Discrete" in seen[":type:"]
            fits = shape in (part.shape, transposed) and not is_categorical
        if own.observation.is_composite or not fits:
            self.refuse(f"its observations are {_described(seen)}, but {env} has {own}.")
        if not _is_same_action(self.data["action_space"], own.action):
            self.refuse(
                f"its actions are {_described(self.data['action_space'])}, but {env} has {own}, "
                f"from {list(own.action.low)} to {list(own.action.high)}."
            )
        if self._has_cnn != (part.kind == "image"):
            self.refuse(f"it has an MlpPolicy, but {env} has {own}, which get a CNN here.")
        divides = str(self.data["policy_kwargs"].get("normalize_images", True)) == "True"
        if self._has_pixels and divides and not part.is_bytes:
            self.refuse(f"its images are bytes from 0 to 255, but those of {env} are not.")
        # Off-policy agents fill this in with or without VecNormalize.
        if self.algorithm == "PPO" and self.data.get("_last_original_obs") is not None:
            rank_zero_warn(
                f"{self.name} was trained with VecNormalize, whose statistics are not in it. If "
                "it had norm_obs, the env needs a wrapper that applies them."
            )
        return with_scaling(own, [self._has_pixels and divides])

    @property
    def _has_pixels(self) -> bool:
        """Whether Stable-Baselines3 took it for an image, and so put its channels first."""
        seen = self.data["observation_space"]
        if len(_whole_numbers(seen["_shape"])) != 3 or seen["dtype"] != "uint8":
            return False
        return (set(_numbers(seen["low"])), set(_numbers(seen["high"]))) == ({0}, {255})

    # Its weights

    def weights_for(self, module: Any) -> dict[str, Tensor]:
        bodies = [self._for_our_inputs(body, module) for body in self._bodies()]
        if self.algorithm == "PPO":
            layers = self._actor_critic(module, bodies)
        elif self.algorithm in _Q_NETWORKS:
            layers = self._q_network(module, bodies[0])
        else:
            layers = self._off_policy(module, bodies)
        names = {layer: name for name, layer in module.named_modules()}
        state: dict[str, Tensor] = {}
        for layer, (weight, bias) in layers:
            state |= {f"{names[layer]}.weight": weight, f"{names[layer]}.bias": bias}
        if "log_std" in self.weights:
            radius = _centre_and_radius(module.spaces.action)[1]
            state["network.actor.log_std"] = self.weights["log_std"] - radius.log()
        if "log_ent_coef" in self.weights:
            state["log_temperature"] = self.weights["log_ent_coef"].detach().reshape(())
        return state

    def _actor_critic(self, module: Any, bodies: list[list[Layer]]) -> list[tuple[Any, Layer]]:
        network, actions = module.network, module.spaces.action
        weight, bias = self._layer("action_net")
        if actions.kind == "continuous":  # their mean is in the env's units, and ours in [-1, 1]
            centre, radius = _centre_and_radius(actions)
            weight, bias = weight / radius[:, None], (bias - centre) / radius
        elif "MultiBinary" in self.data["action_space"][":type:"]:
            # They have one logit for each bit, and we have one for each of its two values.
            weight, bias = (torch.stack([0 * x, x], 1).flatten(0, 1) for x in (weight, bias))
        layers = self._paired(network.actor, [*bodies[0], (weight, bias)])
        if network.critic_body is not None:
            layers += self._paired(network.critic_body, bodies[1])
        if network.value_head is not None:
            layers.append((network.value_head, self._layer("value_net")))
        return layers

    def _q_network(self, module: Any, body: list[Layer]) -> list[tuple[Any, Layer]]:
        name, actions = _Q_NETWORKS[self.algorithm], module.spaces.action.sizes[0]
        # They order the outputs by quantile and then by action, and we the other way round.
        weight, bias = (
            x.unflatten(0, (-1, actions)).transpose(0, 1).flatten(0, 1)
            for x in self._layers(f"{name}.{name}")[-1]
        )
        layers = [*body, (weight, bias)]
        return [pair for q in module.trained_networks() for pair in self._paired(q, layers)]

    def _off_policy(self, module: Any, bodies: list[list[Layer]]) -> list[tuple[Any, Layer]]:
        if self.algorithm == "TD3":
            head = self._layers("actor.mu")[-1]
        else:
            mean, log_std = self._layer("actor.mu"), self._layer("actor.log_std")
            head = torch.cat([mean[0], log_std[0]]), torch.cat([mean[1], log_std[1]])
        layers = self._paired(module.actor, [*bodies[0], head])
        critics, shared = module.critics, len(self._extractor("critic."))
        members = [
            [*body[shared:], self._layers(f"critic.qf{index}")[-1]]
            for index, body in enumerate(bodies[1:])
        ]
        layers += self._paired(critics.encoder, bodies[1][:shared])
        for batched, *each in zip([*critics.hidden, critics.head], *members, strict=True):
            weights, biases = zip(*each, strict=True)
            layers.append((batched, (torch.stack(weights).mT, torch.stack(biases)[:, None])))
        return layers

    def _paired(self, network: nn.Module, layers: list[Layer]) -> list[tuple[Any, Layer]]:
        own = [each for each in network.modules() if isinstance(each, nn.Linear | nn.Conv2d)]
        return list(zip(own, layers, strict=True))

    def _for_our_inputs(self, body: list[Layer], module: Any) -> list[Layer]:
        """They flatten an image, or its feature map, with the channels first, and we with last."""
        shape = _whole_numbers(self.data["observation_space"]["_shape"])
        inputs = inputs_of(module)[0]
        (part,) = inputs.layout.parts
        if self._has_cnn:
            if (read := inputs.preprocessing.image_shape(part)) != shape:
                self.refuse(f"it reads images as {shape}, and we as {read}. Set channels.")
            first, channels = len(body) - len(_sizes(body)), len(body[2][1])
            size = body[first][0].shape[1]
        elif part.shape == shape or part.kind == "categorical":
            return body
        elif not body:
            self.refuse("it has no hidden layer, and its observations were transposed.")
        else:
            first, channels, size = 0, shape[0], int(np.prod(shape))
        weight, bias = body[first]
        pixels = weight[:, :size].unflatten(1, (channels, -1)).mT.flatten(1)
        return [*body[:first], (torch.cat([pixels, weight[:, size:]], 1), bias), *body[first + 1 :]]

    # Its layers

    @property
    def _has_cnn(self) -> bool:
        return any("features_extractor.cnn." in key for key in self.weights)

    def _bodies(self) -> list[list[Layer]]:
        """The layers before the head: of the network that acts, and then of each critic."""
        if self.algorithm == "PPO":
            return [
                (self._extractor(own) or self._extractor("")) + self._layers(f"mlp_extractor.{mlp}")
                for own, mlp in (("pi_", "policy_net"), ("vf_", "value_net"))
            ]
        if name := _Q_NETWORKS.get(self.algorithm):
            return [self._extractor(f"{name}.") + self._layers(f"{name}.{name}")[:-1]]
        actor = self._layers(_ACTOR_LAYERS[self.algorithm])
        critics = {key.split(".")[1] for key in self.weights if key.startswith("critic.qf")}
        return [self._extractor("actor.") + (actor[:-1] if self.algorithm == "TD3" else actor)] + [
            self._extractor("critic.") + self._layers(f"critic.qf{index}")[:-1]
            for index in range(len(critics))
        ]

    def _extractor(self, owner: str) -> list[Layer]:
        prefix = f"{owner}features_extractor"
        return self._layers(f"{prefix}.cnn") + self._layers(f"{prefix}.linear")

    def _layers(self, prefix: str) -> list[Layer]:
        pattern = re.compile(rf"({re.escape(prefix)}\.\d+)\.weight")
        return [self._layer(found[1]) for key in self.weights if (found := pattern.fullmatch(key))]

    def _layer(self, name: str) -> Layer:
        return self.weights[f"{name}.weight"], self.weights[f"{name}.bias"]


def _sizes(body: list[Layer]) -> list[int]:
    return [len(weight) for weight, _ in body if weight.ndim == 2]


def _class_name(text: Any) -> str:
    """From "<class 'torch.nn.modules.activation.ReLU'>"."""
    return str(text).rstrip("'>").rpartition(".")[2]


def _numbers(value: Any) -> list[float]:
    """From a number, a list, or the way that NumPy prints an array."""
    return [float(x) for x in re.findall(r"-?(?:inf|\d+\.?\d*(?:e[-+]?\d+)?)", str(value))]


def _whole_numbers(value: Any) -> tuple[int, ...]:
    return tuple(map(int, _numbers(re.sub(r"np\.\w+", "", str(value)))))


def _choices(space: dict[str, Any]) -> tuple[int, ...]:
    """For each dimension. They ignore `start`, so a space with one has none that match ours."""
    if "MultiBinary" in space[":type:"]:
        return (2,) * int(np.prod(_whole_numbers(space["_shape"])))
    if any(_numbers(space.get("start", 0))):
        return ()
    return _whole_numbers(space.get("nvec", space.get("n", "")))


def _is_same_action(space: dict[str, Any], own: ActionLayout) -> bool:
    if own.kind != "continuous":
        return _choices(space) == own.sizes and not any(own.low)
    if "low" not in space or _whole_numbers(space["_shape"]) != own.shape:
        return False
    theirs, ours = (
        np.clip(bounds, -NO_BOUND, NO_BOUND)
        for bounds in ([_numbers(space["low"]), _numbers(space["high"])], [own.low, own.high])
    )
    # NumPy leaves out the middle of a long array.
    return "..." in space["low"] or np.allclose(theirs, ours, rtol=1e-4, atol=1e-7)


def _described(space: dict[str, Any]) -> str:
    kind = _class_name(space[":type:"])
    if kind != "Box":
        return f"{kind}({space.get('nvec', space.get('n'))})"
    bounds = f", from {space['low']} to {space['high']}"
    return f"a Box of shape {space['_shape']}{bounds if len(bounds) < 80 else ''}"


def _centre_and_radius(actions: ActionLayout) -> tuple[Tensor, Tensor]:
    centre, radius = (torch.tensor(x, dtype=torch.float32) for x in actions.centre_and_radius)
    return centre, radius.where(radius > 0, 1)
