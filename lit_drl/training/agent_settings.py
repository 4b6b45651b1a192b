"""The arguments for PettingZoo's envs, and for an actor and a critic that read different inputs."""

import math
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

from lit_drl.envs.roles import Opponents, Roles, Team, checked_agents, checked_opponents
from lit_drl.errors import ConfigError, did_you_mean
from lit_drl.settings.declare import Auto, Derived, Setting, When, group, setting
from lit_drl.settings.defaults import has_encoder, is_legacy
from lit_drl.settings.resolve import Settings
from lit_drl.spaces.description import Spaces
from lit_drl.spaces.paths import dotted
from lit_drl.spaces.roster import AGENT_ID, CENTRAL_STATE

ROLES = tuple(each.name for each in fields(Roles))
SNAPSHOTS = 20
_SELF_PLAY = "self-play", lambda settings: bool(settings.team and settings.team.has_self_play)


@group
class AgentSettings:
    agents: Setting[Sequence[str] | None] = setting(
        'The agents of a PettingZoo env that learn, by name or by a pattern such as "red_*". '
        "None: all.",
        default=None,
        check=checked_agents,
        when=When.BEFORE_TRAINING,
    )
    opponents: Setting[Opponents | None] = setting(
        'Who plays the other agents: "self", "random", a module, a checkpoint or a function, a '
        'list to draw from, or a dict by agent. None: "self" in a turn-based game.',
        default=None,
        check=checked_opponents,
        when=When.BEFORE_TRAINING,
    )
    eval_opponents: Setting[Opponents | None] = setting(
        'The fixed players of validation. None: opponents, with "random" in place of "self".',
        default=None,
        check=checked_opponents,
        when=When.BEFORE_TRAINING,
    )
    agent_ids: Setting[bool] = setting(
        "The networks also get each agent's identity, one-hot.", default=False, when=When.NEVER
    )
    pool_size: Auto[int] = setting(
        "The earlier selves that self-play keeps as opponents.",
        default=10,
        only_with=_SELF_PLAY,
        when=When.BEFORE_TRAINING,
    )
    snapshot_interval: Auto[int] = setting(
        "Timesteps between the snapshots that join the pool.",
        default=Derived(
            f"total_timesteps / {SNAPSHOTS}",
            lambda settings: math.ceil(settings.total_timesteps / SNAPSHOTS),
        ),
        only_with=_SELF_PLAY,
    )
    latest_opponent_rate: Auto[float] = setting(
        "The share of self-play's games against the latest policy, and not one from the pool.",
        default=0.5,
        high=1,
        only_with=_SELF_PLAY,
    )


def _keys(name: str, value: Any) -> list[str]:
    if not (isinstance(value, list | tuple) and value):
        raise ConfigError(f"{name} must be a list of keys, as in ['camera'], not {value!r}.")
    return [str(key) for key in value]


@group
class CriticSettings:
    actor_keys: Setting[Sequence[str] | None] = setting(
        "The keys of a Dict observation that the actor reads, and that acting needs. None: all, "
        'but only "policy" or "actor" if a batched simulator has such a key.',
        default=None,
        check=_keys,
        when=When.NEVER,
    )
    critic_keys: Setting[Sequence[str] | None] = setting(
        "The keys of a Dict observation that the critic reads. None: all, but only "
        '"critic" if a batched simulator has that key beside the actor\'s.',
        default=None,
        check=_keys,
        when=When.NEVER,
    )
    central_critic: Setting[bool] = setting(
        "The critic also reads a PettingZoo env's state(), or else all agents' observations. On "
        "PPO, this is MAPPO.",
        default=False,
        when=When.NEVER,
    )


def may_share_a_network(settings: Settings) -> bool:
    return has_encoder(settings) and not settings.spaces.has_asymmetric_critic


def roles_of(settings: Settings) -> Roles:
    declared = settings.arguments.declared
    return Roles(**{name: getattr(settings, name) for name in ROLES if name in declared})


def resolve_agents(settings: Settings) -> None:
    """Once the spaces are known: who learns, and which parts each network reads."""
    spaces, roles, env = settings.spaces, settings.source.roles, settings.source.name
    if spaces.roster is None:
        for name in filter(lambda name: getattr(roles, name), ROLES):
            hint = " For privileged inputs, use actor_keys." * (name == "central_critic")
            raise ConfigError(f"{name} is for a PettingZoo env, but {env} has one agent.{hint}")
    else:
        settings.know(team=Team(roles, spaces.roster))
        if not settings.is_loaded:
            settings.team.require_opponents()
        if getattr(settings, "hindsight", False):
            raise ConfigError(f"hindsight is for one agent with a goal, but {env} has several.")
    if "actor_keys" in settings.arguments.declared:
        actor, critic = (_parts(settings, name) for name in ("actor_keys", "critic_keys"))
        settings.know(spaces=replace(spaces, actor_parts=actor, critic_parts=critic))
        _check_critic(settings)


def _parts(settings: Settings, argument: str) -> tuple[int, ...] | None:
    """None for all. The inputs that we add follow their own arguments."""
    spaces: Spaces = settings.spaces
    keys, own = getattr(settings, argument) or _usual_keys(settings, argument), spaces.own_layout
    if keys and not own.is_composite:
        raise ConfigError(
            f"{argument} needs a Dict observation, but {settings.source.name} has {spaces}."
        )

    def is_under(name: str, key: str) -> bool:
        return name == key or name.startswith(f"{key}.")

    names = [part.name for part in own.parts]
    for key in keys or ():
        if not any(is_under(name, key) for name in names):
            raise ConfigError(
                f"{argument} has {key!r}, but the observation's keys are {names}."
                f"{did_you_mean(key, names)}"
            )
    read = [i for i, name in enumerate(names) if not keys or any(is_under(name, k) for k in keys)]
    for together in own.groups():
        if 0 < sum(own.parts.index(part) in read for part in together) < len(together):
            name = dotted(together[0].path_in_env) or "the observation"
            raise ConfigError(f"{argument} has only a part of {name}. A Sequence is read whole.")
    added = (AGENT_ID, CENTRAL_STATE) if argument == "critic_keys" else (AGENT_ID,)
    parts = spaces.observation.parts
    read += [index for index in range(len(names), len(parts)) if parts[index].path[0] in added]
    return None if len(read) == len(parts) else tuple(read)


def _usual_keys(settings: Settings, argument: str) -> list[str] | None:
    """Batched simulators name their groups of observations for the network that reads each."""
    if not settings.spaces.is_batched or is_legacy(settings):
        return None
    groups = {part.path[0] for part in settings.spaces.observation.parts if part.path}
    for_actor = next(([key] for key in ("actor", "policy") if key in groups), None)
    if argument == "actor_keys" or for_actor is None:
        return for_actor
    return ["critic"] if "critic" in groups else None


def _check_critic(settings: Settings) -> None:
    named = [x for x in ("critic_keys", "central_critic", "actor_keys") if getattr(settings, x)]
    if getattr(settings, "baseline", "value") != "value":
        if named and named[0] != "actor_keys":
            raise ConfigError(f"{named[0]} has no effect without a critic. Set baseline='value'.")
    elif settings.spaces.has_asymmetric_critic and getattr(settings, "shared_network", False):
        raise ConfigError(
            f"With {(named or ['these observations'])[0]}, the actor and the critic read different "
            "inputs, so they cannot share a network. Leave shared_network unset."
        )
