"""The arguments that every module takes, and those of every module with a network."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal

import torch
from torch import nn

from lit_drl import checks
from lit_drl.envs.backends.atari import AtariOptions
from lit_drl.envs.checks.faults import warn_of_flattened_frames
from lit_drl.envs.info_keys import InfoKeys
from lit_drl.envs.source import Env, Wrapper
from lit_drl.errors import ConfigError
from lit_drl.networks.encoders import IMAGE_ENCODERS, Architecture, EncoderName
from lit_drl.networks.inputs import Preprocessing
from lit_drl.settings.declare import (
    Auto,
    AutoSchedule,
    Converted,
    Derived,
    Setting,
    When,
    group,
    setting,
    switching,
)
from lit_drl.settings.defaults import has_own_encoder, is_legacy
from lit_drl.settings.resolve import Settings
from lit_drl.training.budget import EPOCHS
from lit_drl.training.optimization.optimizers import OPTIMIZERS

EPISODES_BETWEEN_BORROWINGS = 4


def _borrows_a_simulator(settings: Settings) -> bool:
    return settings.spaces.is_batched and settings.eval_source is settings.source


def _epoch_length(settings: Settings) -> int | Derived:
    usual, simulator = math.ceil(settings.total_timesteps / EPOCHS), settings.source.kept.env
    if not (simulator and _borrows_a_simulator(settings) and settings.eval_episodes):
        return Derived("", lambda _: usual, is_stored=False)
    # Each validation plays an episode of every env, and cuts off those of training.
    steps = EPISODES_BETWEEN_BORROWINGS * (simulator.time_limit or 0)
    return max(usual, min(steps * settings.num_envs, settings.total_timesteps))


def _episodes_to_validate(settings: Settings) -> int:
    if _borrows_a_simulator(settings):
        return max(10, getattr(settings, "num_envs", 1))  # they all play anyway
    return 100 if settings.team and settings.team.opponents else 10


@group
class CommonSettings:
    env: Setting[Env] = setting(
        'A Gymnasium id, "module:Id", an env, a vector env, a PettingZoo env or its id, a TorchRL '
        "env, a batched simulator in torch, or a callable that makes one, which a config "
        'names as "module:callable".',
        kw_only=False,
        when=When.BEFORE_TRAINING,
    )
    env_kwargs: Setting[dict[str, Any] | None] = setting(
        "Passed to the env. For an Atari id: its preprocessing options.",
        default=None,
        when=When.BEFORE_TRAINING,
    )
    wrappers: Setting[Sequence[Wrapper] | None] = setting(
        "Gymnasium wrappers or TorchRL transforms, each a name, a class_path with init_args, or "
        "a callable.",
        default=None,
        when=When.BEFORE_TRAINING,
    )
    subprocess_envs: Setting[bool] = setting(
        "Step each env in a process of its own.", default=False, when=When.BEFORE_TRAINING
    )
    num_envs: Setting[int] = setting(
        "Envs stepped together, on each rank. A vector env has its own number.",
        default=1,
        when=When.BEFORE_TRAINING,
    )
    info_keys: Setting[InfoKeys | None] = setting(
        "Log these values from the env's info: a list for each episode's last step, or a dict "
        'from a key to "last", "sum" or "mean".',
        default=None,
        when=When.BEFORE_TRAINING,
    )
    total_timesteps: Setting[int] = setting(
        "The training budget, summed over envs and ranks.", default=100_000
    )
    timesteps_per_epoch: Auto[int] = setting(
        "Timesteps between validations and checkpoints.",
        default=Derived(
            f"total_timesteps / {EPOCHS}; more if validation borrows a batched simulator",
            _epoch_length,
        ),
        when=When.BETWEEN_FITS,
    )
    gamma: Setting[float] = setting("The discount factor γ.", default=0.99, high=1)
    lr: AutoSchedule = setting("The learning rate, or a schedule.", default=1e-3)
    seed: Auto[int] = setting(
        "Decides the first weights, the envs' episodes and every random draw.",
        default=Derived("drawn from torch's generator", lambda _: int(torch.randint(2**31, ()))),
        low=0,
        when=When.NEVER,
    )
    init_from: Setting[str | Path | nn.Module | None] = setting(
        "Start from the weights and statistics of a module, a checkpoint, a run's folder or a "
        "Stable-Baselines3 zip. Network arguments that are left open take its values.",
        default=None,
        when=When.NEVER,
    )
    eval_env: Setting[Env | None] = setting(
        "The env for validation and testing, if not that of training.",
        default=None,
        when=When.BETWEEN_FITS,
    )
    eval_env_kwargs: Setting[dict[str, Any] | None] = setting(
        "Passed to eval_env. Without one, they update env_kwargs.",
        default=None,
        when=When.BETWEEN_FITS,
    )
    eval_wrappers: Setting[Sequence[Wrapper] | None] = setting(
        "The wrappers of the envs for validation and testing. None: the same as wrappers.",
        default=None,
        when=When.BETWEEN_FITS,
    )
    eval_deterministic: Setting[bool] = setting(
        "Validation and testing take the greedy action. False: they sample, as training does.",
        default=True,
        when=When.BETWEEN_FITS,
    )
    eval_episodes: Auto[int] = setting(
        "Episodes in each validation. 0 turns validation off.",
        default=Derived(
            "10, or 100 against opponents, or one for each env of a batched simulator",
            _episodes_to_validate,
        ),
        low=0,
        when=switching(bool, When.BETWEEN_FITS),
    )
    eval_max_steps: Setting[int | None] = setting(
        "Cuts off an evaluation episode. None: at the env's time limit, or after 10,000 steps.",
        default=None,
    )
    eval_from_return: Setting[float | None] = setting(
        "Skip validation until a training episode scores this, or the budget ends.",
        default=None,
        check=checks.number,
    )


def _encoder(name: str, value: Any) -> Any:
    if isinstance(value, nn.Module):
        return value
    return checks.choice(f"{name}, unless it is a torch module,", value, IMAGE_ENCODERS)


def _sizes(name: str, value: Any) -> tuple[int, ...]:
    if not isinstance(value, list | tuple):
        raise ConfigError(f"{name} must be a list, not {value!r}.")
    return tuple(checks.count(f"each of {name}", size) for size in value)


def _optimizer(name: str, value: Any) -> Any:
    return value if callable(value) else checks.choice(name, value, OPTIMIZERS)


def _compile(name: str, value: Any) -> Any:
    if value not in (True, False, "auto"):
        raise ConfigError(f"{name} must be true, false or 'auto', not {value!r}.")
    return value


def _has_units(settings: Settings) -> bool:
    return any(part.has_units for part in settings.spaces.observation.parts)


def _has_channels(settings: Settings) -> bool:
    parts = settings.spaces.observation.parts
    return any(part.kind == "image" and len(part.shape) == 3 for part in parts)


def _has_unclipped_rewards(settings: Settings) -> bool:
    atari = AtariOptions.of(settings.source)
    return not (atari and atari.clip_rewards)


@group
class NetworkSettings:
    encoder: Setting[EncoderName | nn.Module | None] = setting(
        "A module that maps observations to [batch, features], or a built-in image encoder. None: "
        "one that suits the observations.",
        default=None,
        check=_encoder,
        when=When.NEVER,
    )
    hidden_sizes: Converted[Sequence[int] | None, tuple[int, ...]] = setting(
        "The sizes of the layers after the encoder.", default=(), check=_sizes, when=When.NEVER
    )
    activation: Auto[Literal["relu", "tanh"]] = setting(
        "The activation function of the hidden layers.",
        default="relu",
        only_with="hidden_sizes",
        usually_applies=True,
        is_stored=True,
        when=When.NEVER,
    )
    normalize_observations: Auto[bool] = setting(
        "Standardise each feature of a vector, and each channel of an image that is not bytes, by "
        "its running mean and standard deviation.",
        default=Derived("true, if there are any", _has_units),
        when=When.NEVER,
    )
    normalize_rewards: Auto[bool] = setting(
        "Learn from rewards divided by their running scale. Values stay in the env's units. In "
        "C51, a support that random play could not estimate takes its scale from the first reward.",
        default=Derived("true, but false for Atari's clipped rewards", _has_unclipped_rewards),
        when=When.NEVER,
    )
    freeze_statistics: Setting[bool] = setting(
        "Keep the statistics of both normalisers as they are, as for fine-tuning.", default=False
    )
    channels: Setting[Literal["first", "last"] | None] = setting(
        "Which axis of an image holds its channels. None: guessed from the shape.",
        default=None,
        only_with=("an image with three axes", _has_channels),
        when=When.NEVER,
    )
    max_set_size: Setting[int | None] = setting(
        "The most items in a Sequence observation. A longer one is an error.",
        default=None,
        when=When.NEVER,
    )
    optimizer: Setting[Literal["adam", "adamw", "rmsprop", "sgd"] | Callable[..., Any]] = setting(
        "A name, or a callable that takes the parameters and lr.",
        default="adam",
        check=_optimizer,
        when=When.BEFORE_TRAINING,
    )
    optimizer_kwargs: Setting[dict[str, Any] | None] = setting(
        "Passed to the optimiser.", default=None, when=When.BEFORE_TRAINING
    )
    max_grad_norm: Setting[float | None] = setting(
        "Clip the gradient to this norm. None: no clipping.", default=None, check=checks.positive
    )
    compile_updates: Setting[bool | Literal["auto"]] = setting(
        'Run each update as one compiled graph. "auto": if the budget is long enough to gain.',
        alias="compile",
        default="auto",
        check=_compile,
        when=When.BETWEEN_FITS,
    )


def check_network_settings(settings: Settings) -> None:
    layout, env = settings.spaces.observation, settings.source.name
    if isinstance(settings.encoder, str) and not layout.has_images:
        raise ConfigError(
            f"encoder={settings.encoder!r} is for images, but the env has {settings.spaces}."
        )
    if settings.normalize_observations and not _has_units(settings):
        raise ConfigError(
            f"normalize_observations is for vectors and float images, but {env} has "
            f"{settings.spaces}."
        )
    if settings.max_set_size and not layout.set_parts:
        raise ConfigError(
            f"max_set_size is for Sequence observations, but {env} has {settings.spaces}."
        )
    if "lr" in (settings.optimizer_kwargs or {}):
        raise ConfigError("Set lr itself, not optimizer_kwargs.lr.")


def architecture_of(settings: Settings, layer_norm: bool | None = None) -> Architecture:
    layout, encoder = settings.spaces.observation, settings.encoder
    if not (has_own_encoder(settings) or settings.is_loaded):
        warn_of_flattened_frames(settings.source.name, layout)
    named = IMAGE_ENCODERS[encoder if isinstance(encoder, str) else "nature"]
    preprocessing = Preprocessing(
        settings.normalize_observations,
        settings.channels,
        named.byte_divisor,
        named.subtract_background,
        keeps_integers=has_own_encoder(settings),
        is_legacy=is_legacy(settings),
    )
    layer_norm = named.layer_norm if layer_norm is None else layer_norm
    sizes, activation = settings.hidden_sizes, settings.activation
    features = None
    if named.is_as_in_sb3 and sizes:
        features, sizes = sizes[0], sizes[1:]
    parts = settings.spaces.actor_parts, settings.spaces.critic_parts
    return Architecture(
        layout, encoder, sizes, activation, layer_norm, preprocessing, features, *parts
    )
