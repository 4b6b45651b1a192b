"""The agents of a PettingZoo env, and the inputs that are added to an agent's own observation."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from lit_drl.errors import ConfigError, did_you_mean

OWN, AGENT_ID, CENTRAL_STATE = "observation", "agent_id", "central_state"


@dataclass(frozen=True)
class Roster:
    """Agents are named by `str` of their ids.

    Attributes:
        names: The env's `possible_agents`, or without them those of a first reset.
        is_complete: No agent of another name can join.
        is_turn_based: An AEC env that does not declare itself parallelizable.
        has_ids: The observation has the agent's index in `names`, under AGENT_ID.
        has_state: It has what a central critic reads, under CENTRAL_STATE.
        is_nested: The env's observation is no Dict, and lies under OWN beside the added inputs.
    """

    names: tuple[str, ...]
    is_complete: bool
    is_turn_based: bool
    has_ids: bool = False
    has_state: bool = False
    is_nested: bool = False

    def index(self, agent: Any) -> int:
        if str(agent) not in self.names:
            hint = did_you_mean(str(agent), self.names)
            raise ConfigError(f"There is no agent {agent!r} among {list(self.names)}.{hint}")
        return self.names.index(str(agent))

    def with_id(self, observation: Any, agent: Any) -> Any:
        """One agent's observation, as the actor reads it."""
        if agent is not None and self.has_ids:
            own = {OWN: observation} if self.is_nested else observation
            return {**own, AGENT_ID: self.index(agent)}
        if self.has_ids and not (isinstance(observation, Mapping) and AGENT_ID in observation):
            raise ConfigError(
                "This model has agent_ids, so say whose observation it is, as in "
                f"agent={self.names[0]!r}."
            )
        return observation
