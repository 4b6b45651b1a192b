"""The spaces of a PettingZoo env's learning agents."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from lit_drl.envs.agents.game import OURS, Game, RandomPlayer, Seat, let_players_act
from lit_drl.envs.agents.world import AgentSpaces, World
from lit_drl.envs.checks.reader import ObservationReader
from lit_drl.envs.open_env import OpenEnv
from lit_drl.envs.roles import Team
from lit_drl.errors import ConfigError, TrainingError
from lit_drl.spaces.description import MASK_KEY, MaskSource, Spaces
from lit_drl.spaces.observations import ObservationLayout
from lit_drl.spaces.roster import AGENT_ID, CENTRAL_STATE, OWN

STEPS_TO_FIND_A_LEARNER = 10_000


class LearnerInputs:
    """Encodes learners' turns: the checked observation, and then any id and central state."""

    def __init__(self, env: str, spaces: Spaces) -> None:
        assert spaces.roster is not None
        self.env, self.spaces, self.roster, self.own = env, spaces, spaces.roster, spaces.own_layout
        self._added = spaces.observation.parts[len(self.own.parts) :]
        self._reader: ObservationReader | None = None

    def admit(self, seat: Seat) -> None:
        """Refuse a learner that joins, or starts a later episode, with other spaces."""
        theirs = seat.spaces
        if (theirs.observation, theirs.action) != (self.own, self.spaces.action):
            shared = Spaces(self.own, self.spaces.action)
            raise TrainingError(
                f"{seat.name} has {_text(theirs)}, but the model has {shared}, or other bounds. "
                "The learning agents share one policy, so they need the same spaces, in every "
                "episode. Pad the spaces with a wrapper. If only some agents differ, leave them "
                "out of `agents`."
            )
        if self._reader is None:
            self._reader = ObservationReader(self.env, theirs.observation_space, self.own)

    def observations(self, seats: list[Seat], worlds: list[int]) -> np.ndarray:
        assert self._reader is not None
        own = self._reader.each([seat.turn.observation for seat in seats], worlds)
        if not self._added:
            return own
        added = [
            {
                AGENT_ID: self.roster.index(seat.name) if self.roster.has_ids else None,
                CENTRAL_STATE: seat.turn.state,
            }
            for seat in seats
        ]
        arrays = [part.encode([*map(part.pick, added)], batched=True) for part in self._added]
        return self.spaces.observation.join([own, *arrays])

    def mask(self, seat: Seat) -> np.ndarray | None:
        actions, turn = self.spaces.action, seat.turn
        if not self.spaces.has_action_mask:
            if turn.action_mask is not None:
                raise TrainingError(
                    f"{seat.name} has an action_mask, but the first learner to act had none. Give "
                    "one at every turn."
                )
            return None
        if turn.action_mask is not None and not turn.is_last:
            return seat.mask()
        if turn.action_mask is not None and not turn.terminated:
            # A player who is not on move when time runs out may have a mask of zeros.
            mask = actions.encode_mask(turn.action_mask)
            if mask.any():
                return mask
        return np.ones(sum(actions.sizes), dtype=bool)

    def close(self) -> None:
        if self._reader is not None:
            self._reader.check_bounds()


def describe_agents(open_env: OpenEnv) -> tuple[Spaces, np.ndarray]:
    """The spaces, and the first encoded observation of a learner."""
    world, roles, env = World.of(open_env), open_env.source.roles, open_env.source.name
    turns = world.advance(0)
    roster = world.roster()
    if not roster.names:
        raise TrainingError("There is no agent in env.agents after a reset.")
    team = Team(roles, roster)
    own = _shared_spaces(team, world.spaces_by_name(), env)
    game = Game(lambda name: OURS if team.learns(name) else "other")
    game.receive(turns)
    seat = _first_learner(world, game, team)
    added: dict[str, gym.Space] = {}
    if roles.agent_ids:
        if not roster.is_complete:
            raise ConfigError(f"agent_ids needs possible_agents, which {env} does not have.")
        added[AGENT_ID] = gym.spaces.Discrete(len(roster.names))
    if roles.central_critic:
        added[CENTRAL_STATE] = _state_space(world, seat.turn.state)
    space, is_dict = own.observation_space, isinstance(own.observation_space, gym.spaces.Dict)
    keys: Any = space.spaces if isinstance(space, gym.spaces.Dict) else {OWN: space}
    if taken := keys.keys() & {AGENT_ID, CENTRAL_STATE} & added.keys():
        raise ConfigError(f"The observation of {env} has a key {min(taken)!r} already. Rename it.")
    layout = own.observation
    if added:
        joined = gym.spaces.Dict([*keys.items(), *added.items()])
        layout = ObservationLayout.of(joined, own.max_set_size)
    roster = replace(
        roster,
        has_ids=roles.agent_ids,
        has_state=roles.central_critic,
        is_nested=bool(added) and not is_dict,
    )
    has_mask = seat.mask() is not None
    spaces = Spaces(layout, own.action, has_mask, _mask_source(seat), roster)
    inputs = LearnerInputs(env, spaces)
    inputs.admit(seat)
    return spaces, inputs.observations([seat], [0])


def _shared_spaces(team: Team, spaces: dict[str, AgentSpaces], env: str) -> AgentSpaces:
    first, *others = team.learners
    shared = spaces[first]

    def is_alike(name: str) -> bool:
        return (spaces[name].observation, spaces[name].action) == (
            shared.observation,
            shared.action,
        )

    for name in others:
        if not is_alike(name):
            found = f"In {env}, {first} has {_text(shared)}, but {name} has {_text(spaces[name])}"
            raise ConfigError(_differ(found, [*filter(is_alike, team.learners)]))
    return shared


def _first_learner(world: World, game: Game, team: Team) -> Seat:
    rng, player = np.random.default_rng(0), RandomPlayer()
    for step in range(1, STEPS_TO_FIND_A_LEARNER):
        for seat in game.waiting:
            if seat.player is OURS:
                return seat
        if game.is_over:
            game = Game(game.cast)
            game.receive(world.advance(step))
        else:
            let_players_act([game], lambda _: player, rng)
            game.receive(world.advance(game.take_actions()))
    raise TrainingError(
        f"None of {team.learners} had a turn in {STEPS_TO_FIND_A_LEARNER:,} steps of random play."
    )


def _state_space(world: World, state: Any) -> gym.Space:
    declared = getattr(world.env, "state_space", None) if world.has_state else None
    if isinstance(declared, gym.Space):
        return declared
    return gym.spaces.Box(-np.inf, np.inf, np.shape(state))


def _mask_source(seat: Seat) -> MaskSource:
    observation = seat.turn.observation
    is_observed = isinstance(observation, Mapping) and MASK_KEY in observation
    return "observation" if is_observed else "info"


def _text(spaces: AgentSpaces) -> str:
    return str(Spaces(spaces.observation, spaces.action))


def _differ(found: str, alike: list[str]) -> str:
    return (
        f"{found}, or other bounds. The learning agents share one policy, so they need the same "
        f'spaces. Train one team at a time, as in agents={alike}, opponents="random", or pad '
        "the spaces with a wrapper."
    )
