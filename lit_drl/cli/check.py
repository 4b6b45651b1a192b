"""What `lit-drl check` prints of an env."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from statistics import fmean
from textwrap import fill
from typing import Any

import numpy as np
from torch import nn

from lit_drl.algorithms import BUILT_IN, Algorithm
from lit_drl.cli.scales import feature_scales, reward_scale
from lit_drl.envs.episodes import EpisodeTable
from lit_drl.envs.roles import Team
from lit_drl.envs.source import EnvSource
from lit_drl.envs.trial import Trial
from lit_drl.errors import ConfigError
from lit_drl.evaluation.info import info_means
from lit_drl.networks.encoders import Concatenate
from lit_drl.settings.signature import accepted_arguments, first_argument
from lit_drl.spaces.description import Spaces
from lit_drl.spaces.parts import Part, has_channels_last
from lit_drl.spaces.sets import SetPart
from lit_drl.training.checkpointing import taking_spaces

_MASKS = {
    "info": 'info["action_mask"]',
    "method": "action_masks()",
    "observation": 'observation["action_mask"]',
}
_LABEL_WIDTH, _PAGE_WIDTH = 14, 100


def summary(source: EnvSource, trial: Trial) -> str:
    rows = [("Env", source.name)]
    if trial.spaces is not None:
        rows += _agents(source, trial.spaces)
        rows += _spaces_and_algorithms(source, trial.spaces, trial)
    rows += _play(trial)
    rows += [("Fault", fault) for fault in trial.faults] or [("Faults", "none")]
    indent = " " * _LABEL_WIDTH
    return "\n".join(
        fill(
            text,
            _PAGE_WIDTH,
            initial_indent=label.ljust(_LABEL_WIDTH),
            subsequent_indent=indent,
            break_on_hyphens=False,
        )
        for label, text in rows
    )


def _agents(source: EnvSource, spaces: Spaces) -> Iterator[tuple[str, str]]:
    if (roster := spaces.roster) is None:
        if source.roles.agents:
            raise ConfigError(f"--agents is for a PettingZoo env, but {source.name} has one agent.")
        return
    team, joining = Team(source.roles, roster), ", and any that join" * (not roster.is_complete)
    pace = "one at a time" if roster.is_turn_based else "together"
    yield "Agents", f"{', '.join(roster.names)}{joining}. They act {pace}"
    if team.rotates:
        yield "Learners", "one policy in every seat, by self-play"
    else:
        yield "Learners", f"{', '.join(team.learners)}, with one policy"


def _spaces_and_algorithms(
    source: EnvSource, spaces: Spaces, trial: Trial
) -> Iterator[tuple[str, str]]:
    models = dict(_models_that_suit(source, spaces))
    deep = [model for model in models.values() if hasattr(model, "architecture")]
    encoder = replace(deep[0].architecture, reads=None).body()[0][0]  # type: ignore
    encoders = encoder if isinstance(encoder, Concatenate) else [encoder]
    for group, own in zip(spaces.observation.groups(), encoders, strict=True):
        for part in group:
            name = f"{part.name}: " if part.name else ""
            if part.kind == "count":
                yield "Observation", name + _set_sizes(spaces, part, trial)
            else:
                each = "for each item, " * isinstance(part, SetPart)
                shape, treatment = list(part.item.shape), _treatment(part.item, own)
                yield "Observation", f"{name}{each}{part.kind} {shape}, {treatment}"
    if (reads := deep[0].spaces.actor_parts) is not None:
        keys = ", ".join(part.name for part in spaces.observation.only(reads).parts)
        yield "Actor", f"reads only {keys}, unless actor_keys says otherwise"
    masks = f", masked by {_MASKS[spaces.mask_source]}" if spaces.has_action_mask else ""
    yield "Actions", f"{spaces.action}{masks}"
    by_network: dict[str, list[str]] = {}
    for name, model in models.items():
        by_network.setdefault(_hidden_layers(model), []).append(name)
    for network, names in by_network.items():
        yield "Algorithms", f"{', '.join(names)}: {network}"
    for title, *features in feature_scales(spaces.observation, trial.observations):
        yield "Scale", title
        yield from (("", line) for line in features)
    if trial.rewards:
        yield "Rewards", reward_scale(trial.rewards, deep[0].hparams["normalize_rewards"])


def _models_that_suit(source: EnvSource, spaces: Spaces) -> Iterator[tuple[str, Algorithm]]:
    """Each algorithm is asked, so that this cannot disagree with a fit."""
    for name, cls in BUILT_IN.items():
        if first_argument(cls) != "env":
            continue
        # With a support of its own, C51 need not play to guess one.
        needed: dict[str, Any] = (
            {"v_min": 0, "v_max": 1} if "v_min" in accepted_arguments(cls) else {}
        )
        if "max_set_size" in accepted_arguments(cls):
            needed["max_set_size"] = spaces.observation.max_set_size
        try:
            with taking_spaces(spaces), warnings.catch_warnings(action="ignore"):
                model = cls(source.env, seed=0, **needed)
        except ConfigError:
            continue
        yield name, model


def _set_sizes(spaces: Spaces, count: Part, trial: Trial) -> str:
    text = "the items are pooled, and a module needs max_set_size"
    if not trial.observations:
        return text
    sizes = spaces.observation.decode(np.concatenate(trial.observations))[count.path]
    return f"{text}. Random play gave {sizes.min()} to {sizes.max()} items"


def _treatment(part: Part, encoder: nn.Module) -> str:
    if part.kind == "categorical":
        return f"one-hot, {sum(part.sizes)} inputs"
    steps = [part.dtype]
    if part.is_bytes:
        steps.append(
            "divided by 255" if part.is_scaled else "small codes that are not scaled by 255"
        )
    channels = [layer.out_channels for layer in encoder.modules() if isinstance(layer, nn.Conv2d)]
    steps.append(f"into a CNN with {channels} channels" if channels else "flattened")
    if part.kind == "image" and len(part.shape) == 3:
        steps.append(f"reading its channels {'last' if has_channels_last(part.shape) else 'first'}")
    return ", ".join(steps)


def _hidden_layers(model: Algorithm) -> str:
    architecture = getattr(model, "architecture", None)
    if architecture is None:
        return "a table"
    return f"hidden layers {list(architecture.hidden_sizes)}, {architecture.activation}"


def _play(trial: Trial) -> Iterator[tuple[str, str]]:
    if trial.can_be_restored is None:
        return
    yield "Speed", f"{trial.timesteps / trial.seconds:,.0f} timesteps a second"
    if episodes := trial.episodes:
        means = {
            "/return": fmean(episode.score for episode in episodes),
            "/length": fmean(episode.length for episode in episodes),
        } | info_means("", EpisodeTable.of(episodes), has_successes=False)
        listed = ", ".join(f"{name[1:]} {value:.4g}" for name, value in means.items())
        yield "Random play", f"{len(episodes):,} episodes in {trial.timesteps:,} steps: {listed}"
    else:
        yield "Random play", f"no episode ended in {trial.timesteps:,} steps"
    restores = "restores an episode in progress exactly"
    cannot = (
        "starts fresh episodes: a seed and the actions since do not decide what happens. To mend "
        "that, draw from self.np_random, and keep nothing from one episode to the next"
    )
    if trial.spaces is not None and trial.spaces.is_batched:
        cannot = "starts fresh episodes, since a batched simulator is not saved"
    yield "Resume", restores if trial.can_be_restored else cannot
    if trial.why_only_one:
        yield "Copies", f"only one can be open, so set num_envs=1. {trial.why_only_one}"
