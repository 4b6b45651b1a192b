"""The opponents in training: fixed players, and for self-play a pool of earlier selves."""

from typing import Any, Protocol

from torch import nn

from lit_drl.acting.agent import Agent
from lit_drl.acting.players import ModulePlayer, player_for
from lit_drl.checkpoints.format import KEY, read_checkpoint
from lit_drl.envs.agents.game import OURS, Player, PlayerKey
from lit_drl.envs.agents.simulator import AgentSimulator
from lit_drl.envs.roles import SELF, Team
from lit_drl.envs.simulator import Simulator
from lit_drl.errors import CheckpointError
from lit_drl.networks.structure import frozen_copy
from lit_drl.settings.signature import is_built_in

LATEST, SNAPSHOT, FIXED = "latest", "snapshot", "fixed"


class Learner(Agent, Protocol):
    @property
    def pool_size(self) -> int: ...

    @property
    def snapshot_interval(self) -> int: ...

    @property
    def latest_opponent_rate(self) -> float: ...


class Opponents:
    """A module samples its actions as an opponent, so that the learner meets varied play.

    The pool is a ring: a new snapshot takes the place of the oldest, even in mid-episode.
    """

    def __init__(self, learner: Learner, team: Team) -> None:
        self._learner, self._team = learner, team
        self.pool: list[Any] = []
        self._snapshots = self._last_snapshot_at = 0
        self._fixed: dict[int, Player] = {}  # by the id of what the user gave
        team.require_opponents()
        for name in team.roster.names:  # a wrong path should not wait for its first game
            if team.rotates or not team.learns(name):
                for given in (*team.opponents_of(name), *team.eval_opponents_of(name)):
                    if given != SELF:
                        self._fixed_player(given)

    def draw(self, name: str, luck: float) -> PlayerKey:
        choices = self._team.opponents_of(name)
        index, luck = divmod(luck * len(choices), 1)
        if choices[int(index)] != SELF:
            return FIXED, self._first_with(choices, name), int(index)
        rate = self._learner.latest_opponent_rate
        if luck >= rate and self.pool:
            return SNAPSHOT, int((luck - rate) / (1 - rate) * len(self.pool))
        # The latest policy's moves are as good to learn from as the learner's own.
        return OURS if self._team.rotates else (LATEST,)

    def player(self, key: Any) -> Player:
        if key[0] == FIXED:
            choices = self._team.opponents_of(key[1])
            return self._fixed_player(choices[key[2]])
        return ModulePlayer(self.pool[key[1]] if key[0] == SNAPSHOT else self._learner, False)

    def before_rollout(self) -> None:
        learner = self._learner
        interval = learner.snapshot_interval
        is_due = learner.timesteps // interval > self._last_snapshot_at // interval
        if is_due and self._team.has_self_play:
            place = self._snapshots % learner.pool_size
            self.pool[place : place + 1] = [self._snapshot()]
            self._snapshots, self._last_snapshot_at = self._snapshots + 1, learner.timesteps

    def state_dict(self) -> dict[str, Any]:
        return {
            "pool": [dict(snapshot.state_dict()) for snapshot in self.pool],
            "snapshots": self._snapshots,
            "last_snapshot_at": self._last_snapshot_at,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.pool = [self._snapshot() for _ in state["pool"]]
        for snapshot, weights in zip(self.pool, state["pool"], strict=True):
            snapshot.load_state_dict(weights)
        self._snapshots, self._last_snapshot_at = state["snapshots"], state["last_snapshot_at"]

    def _snapshot(self) -> Any:
        """The networks are copied, less the target networks. All else is the learner's own."""
        learner: Any = self._learner
        shared = [x for x in vars(learner).values() if not isinstance(x, dict | nn.Module)]
        targets = [getattr(learner, name) for name in learner.target_networks.names]
        snapshot = frozen_copy(learner, [*shared, *filter(None, targets)])
        for name in learner.target_networks.names:
            setattr(snapshot, name, None)
        snapshot.zero_grad()
        return snapshot.eval()

    def _fixed_player(self, given: Any) -> Player:
        if id(given) not in self._fixed:
            self._fixed[id(given)] = player_for(given, self._learner.load_opponent)
        return self._fixed[id(given)]

    def _first_with(self, choices: list[Any], name: str) -> str:
        """Agents with the same opponents get the same key, and so one batch."""
        team = self._team
        others = (x for x in team.roster.names if team.rotates or not team.learns(x))
        return next((other for other in others if team.opponents_of(other) == choices), name)


def with_opponents(simulator: Simulator, learner: Learner) -> Simulator:
    if isinstance(simulator, AgentSimulator):
        simulator.casting = Opponents(learner, simulator.team)
    return simulator


def load_built_in(base: type, path: Any) -> Any:
    """A checkpoint's module, of whichever of our subclasses of `base` wrote it."""
    checkpoint = read_checkpoint(path)
    name, classes = checkpoint[KEY]["algorithm"], [base]
    for cls in classes:
        classes += filter(is_built_in, cls.__subclasses__())
        if cls.__name__ == name:
            return cls.from_checkpoint(checkpoint, {}).cpu()  # type: ignore[attr-defined]
    raise CheckpointError(
        f"{path} is of {name}, which is not part of lit_drl. Load it with that class's "
        "load_from_checkpoint, and give the module."
    )
