"""Worlds that run until a learner must act, and give each learner's transitions as they close."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol

import numpy as np
import torch

from lit_drl.envs.agents.description import LearnerInputs
from lit_drl.envs.agents.game import (
    OURS,
    Game,
    Player,
    PlayerKey,
    RandomPlayer,
    Seat,
    let_players_act,
)
from lit_drl.envs.agents.world import Actions
from lit_drl.envs.agents.worlds import Worlds, open_worlds
from lit_drl.envs.attributes import one_each
from lit_drl.envs.checks.step_checks import Report
from lit_drl.envs.roles import Team
from lit_drl.envs.simulator import LONGEST_HISTORY, Simulator, Step, original_error
from lit_drl.envs.source import EnvSource
from lit_drl.envs.watchdog import CALLING, STEPPING
from lit_drl.errors import TrainingError
from lit_drl.spaces.description import Spaces

MOST_STEPS_WITHOUT_A_LEARNER = 100_000


class Casting(Protocol):
    """Who plays the agents that do not learn."""

    def draw(self, name: str, luck: float) -> PlayerKey:
        """For this episode's `luck`, uniform in [0, 1). OURS makes the agent a learner too."""

    def player(self, key: PlayerKey) -> Player: ...

    def before_rollout(self) -> None: ...

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state: dict[str, Any]) -> None: ...


@dataclass(slots=True)
class Outcomes(Step):
    """A row for each transition that has closed. Its action may be from an earlier step."""

    trajectories: list[int] = field(default_factory=list)


@dataclass
class _Run:
    """One world's episode in progress, with all that it takes to repeat it."""

    game: Game
    seat: int  # of the learner, if the team rotates
    luck: float
    history: list[Actions] = field(default_factory=list)


class AgentSimulator(Simulator):
    """`observation` has a row for each learner that must act now, and no filler.

    Attributes:
        acting: Those learners' seats.
        rows: Their places among `num_agents`. An agent keeps its place while it lives.
        casting: Without one, the opponents play at random.
        episodes_left: For each world, how many more may end before it pauses. None: no limit.
    """

    worlds: Worlds

    def __init__(self, source: EnvSource, spaces: Spaces, num_envs: int, seed: list[int]) -> None:
        super().__init__(source, spaces, num_envs, seed)
        assert spaces.roster is not None
        self.team = Team(source.roles, spaces.roster)
        self.num_agents = num_envs * self.team.size
        self.casting: Casting | None = None
        self.episodes_left: np.ndarray | None = None
        self.acting: list[Seat] = []
        self.rows: list[int] = []
        self._runs: list[_Run] = []
        self._saved_runs: list[dict[str, Any]] = []
        self._inputs, self._random = LearnerInputs(source.name, spaces), RandomPlayer()
        self._trajectories = 0
        self._places: list[dict[str, int]] = [{} for _ in range(num_envs)]
        self._closed: list[tuple[Any, ...]] = []

    def step(self, action: np.ndarray) -> Outcomes:
        try:
            with STEPPING:
                return self._step(self.spaces.action.decode(action))
        except Exception as error:
            raise self._failure(error) from original_error(error)

    def limit_episodes(self, count: int) -> np.ndarray:
        """Each world pauses once it has ended this many more. Returns `episodes_left`."""
        self.episodes_left = np.full(self.num_envs, count)
        self._offer()
        return self.episodes_left

    @contextmanager
    def lent(self, seed: list[int]) -> Iterator[None]:
        self.episodes_left = None
        with super().lent(seed):
            yield

    def get_attr(self, name: str) -> list[Any]:
        return self._each("get_attr", [(name,)] * self.num_envs)

    def call(self, name: str, /, *args: Any, **kwargs: Any) -> list[Any]:
        return self._each("call", [(name, args, kwargs)] * self.num_envs)

    def _set_attr(self, name: str, value: Any) -> None:
        self._each("set_attr", [(name, own) for own in one_each(value, self.num_envs)])

    def _each(self, method: str, arguments: list[Any]) -> list[Any]:
        with CALLING:
            return self.worlds.each(method, arguments)

    def _make_envs(self) -> None:
        self.worlds = open_worlds(self.source, self.spaces, self.num_envs, self._build_seed)

    def _close_envs(self) -> None:
        self.worlds.close()
        self._inputs.close()

    # Playing

    def _reset(self, which: np.ndarray) -> None:
        self._runs = [self._new_run() for _ in range(self.num_envs)]
        self._places, self.episodes_left = [{} for _ in range(self.num_envs)], None
        self._advance(dict(enumerate(self._seeds.tolist())))
        self._play_until_learners_must_act()

    def _step(self, action: np.ndarray) -> Outcomes:
        self._closed = []
        for seat, row, own in zip(self.acting, self.rows, action.tolist(), strict=True):
            self._runs[row // self.team.size].game.act(seat, own)
        self._play_until_learners_must_act()
        trajectories, encoded, reward, terminated, done = (
            [closed[column] for closed in self._closed] for column in range(5)
        )
        observation, mask = self._stacked(encoded)
        score, ends = np.array(reward, float), np.array(done, bool)
        flags = np.array(terminated, bool), ends, ends
        rewards = score, score.astype(np.float32)
        return Outcomes(observation, mask, *rewards, *flags, trajectories=trajectories)

    def _play_until_learners_must_act(self) -> None:
        for _ in range(MOST_STEPS_WITHOUT_A_LEARNER):
            let_players_act((run.game for run in self._runs), self._opponent, self._rng)
            requests = {
                world: self._next_request(world)
                for world, run in enumerate(self._runs)
                if not run.game.waiting
            }
            if not requests:
                return self._offer()
            self._advance(requests)
        raise TrainingError(
            f"None of {self.team.learners} had a turn in {MOST_STEPS_WITHOUT_A_LEARNER:,} steps. "
            "Give the env a time limit, or check agents."
        )

    def _next_request(self, world: int) -> int | Actions:
        """The actions of the world's next step, or the seed of its next episode."""
        run = self._runs[world]
        if not run.game.is_over:
            self._steps_since_seed[world] = self.lengths[world] = run.game.steps + 1
            actions = run.game.take_actions()
            if len(run.history) < LONGEST_HISTORY:
                run.history.append(actions)
            return actions
        if run.game.returns_of(is_ours=True):
            episode = run.game.episode(self.team.roster.names)
            self.finished.append(episode._replace(info=self._complete_report(episode.info, True)))
            if self.episodes_left is not None:
                self.episodes_left[world] -= 1
        self._seeds[world] = seed = int(self._rng.integers(2**31 - 1))
        self._steps_since_seed[world] = self.lengths[world] = 0
        self.attribute_log.start_episodes(np.arange(self.num_envs) == world)
        self._runs[world], self._places[world] = self._new_run(), {}
        return seed

    def _advance(self, requests: dict[int, Any]) -> None:
        arguments = [(requests.get(world),) for world in range(self.num_envs)]
        turns = self.worlds.each("advance", arguments)
        learners = [
            (seat, world)
            for world in requests
            for seat in self._runs[world].game.receive(turns[world])
            if seat.player is OURS
        ]
        self._encode(learners)
        for seat, _ in learners:
            if seat.has_acted:
                turn = seat.turn
                ending = turn.terminated, turn.is_last
                self._closed.append((seat.trajectory, seat.encoded, turn.reward, *ending))

    def _encode(self, learners: list[tuple[Seat, int]]) -> None:
        """An agent that is terminated without an observation keeps its last one."""
        for seat, world in learners:
            if seat.trajectory < 0:
                self._inputs.admit(seat)
                seat.trajectory, self._trajectories = self._trajectories, self._trajectories + 1
                self._places[world].setdefault(seat.name, self._free_place(world))
        if seen := [pair for pair in learners if pair[0].turn.observation is not None]:
            seats, worlds = (list(column) for column in zip(*seen, strict=True))
            for seat, row in zip(seats, self._inputs.observations(seats, worlds), strict=True):
                seat.encoded = row, self._inputs.mask(seat)

    def _free_place(self, world: int) -> int:
        """The one that the fewest living agents have. Agents that share one act in turn."""
        present, counts = self._runs[world].game.seats, [0] * self.team.size
        for name, place in self._places[world].items():
            counts[place] += name in present
        return counts.index(min(counts))

    def _offer(self) -> None:
        by_row: dict[int, Seat] = {}
        for world, run in enumerate(self._runs):
            if self.episodes_left is None or self.episodes_left[world] > 0:
                for seat in run.game.waiting:
                    by_row.setdefault(world * self.team.size + self._places[world][seat.name], seat)
        self.rows = sorted(by_row)
        self.acting = [by_row[row] for row in self.rows]
        self.observation, self.action_mask = self._stacked([seat.encoded for seat in self.acting])

    def _stacked(self, encoded: list[Any]) -> tuple[np.ndarray, np.ndarray | None]:
        layout, count = self.spaces.observation, len(encoded)
        observation = np.array([row for row, _ in encoded], layout.dtype)
        mask = None
        if self.spaces.has_action_mask:
            mask = np.array([mask for _, mask in encoded], bool)
            mask = mask.reshape(count, sum(self.spaces.action.sizes))
        return observation.reshape(count, *layout.shape), mask

    def _new_run(self, seat: int | None = None, luck: float = 0.0) -> _Run:
        if seat is None:
            seat, luck = int(self._rng.integers(len(self.team.learners))), self._rng.random()
        return _Run(Game(partial(self._cast, seat, luck), self.source.info_keys), seat, luck)

    def _cast(self, seat: int, luck: float, name: str) -> PlayerKey:
        team = self.team
        if name == team.learners[seat] if team.rotates else team.learns(name):
            return OURS
        return "random" if self.casting is None else self.casting.draw(name, luck)

    def _opponent(self, key: PlayerKey) -> Player | None:
        if key is OURS:
            return None
        return self._random if self.casting is None else self.casting.player(key)

    def _to_reseed(self, restarted: np.ndarray) -> np.ndarray:
        return np.zeros_like(restarted)  # each world is reset as soon as its episode ends

    def _reports(self, which: np.ndarray) -> list[Report]:
        names = self.team.roster.names
        return [self._runs[world].game.episode(names).info for world in which.nonzero()[0]]

    # Resuming

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "games": self._games(),
            "trajectories": self._trajectories,
            "opponents": {} if self.casting is None else self.casting.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._runs, self._saved_runs = [], state["games"]
        self._trajectories = state["trajectories"]
        if self.casting is not None:
            self.casting.load_state_dict(state["opponents"])

    def _games(self) -> list[dict[str, Any]]:
        return self._saved_runs or [
            {
                "seat": run.seat,
                "luck": run.luck,
                "history": list(run.history),
                "actions": dict(run.game.actions),
                "players": dict(run.game.players),
                "places": dict(places),
                "seats": {
                    name: (seat.trajectory, seat.memory) for name, seat in run.game.seats.items()
                },
                "observations": torch.from_numpy(self._waiting_observations(run.game)),
            }
            for run, places in zip(self._runs, self._places, strict=True)
        ]

    def _waiting_observations(self, game: Game) -> np.ndarray:
        return self._stacked([seat.encoded for seat in game.waiting if seat.encoded])[0]

    def _restore(self) -> bool:
        self._saved_runs, trajectories = self._games(), self._trajectories
        try:
            if self._steps_since_seed.max() > LONGEST_HISTORY:
                return False
            self._replay()
        except Exception:  # an env that its seed does not determine may refuse a past action
            self.is_open = False
            self._close_envs()
            self._make_envs()
            self.is_open = True
            return False
        finally:
            self._saved_runs, self._trajectories = [], trajectories
        return True

    def _replay(self) -> None:
        """Raises if an episode goes another way than it did."""
        values = [one_each(change.value, self.num_envs) for change in self.attribute_log]
        histories = []
        for world, saved in enumerate(self._saved_runs):
            changes = [
                (int(change.steps[world]), change.name, value[world])
                for change, value in zip(self.attribute_log, values, strict=True)
            ]
            histories.append((int(self._seeds[world]), saved["history"], changes))
        self._runs = [self._new_run(saved["seat"], saved["luck"]) for saved in self._saved_runs]
        for world, turns in enumerate(self.worlds.each("replay", histories)):
            self._repeat(world, self._saved_runs[world], turns)
        self.episodes_left = None
        self._offer()

    def _repeat(self, world: int, saved: dict[str, Any], turns: list[Any]) -> None:
        run = self._runs[world]
        game, run.history = run.game, list(saved["history"])
        game.players, self._places[world] = dict(saved["players"]), dict(saved["places"])
        for step, (own, actions) in enumerate(
            zip(turns, [*run.history, saved["actions"]], strict=True)
        ):
            self._encode([(seat, world) for seat in game.receive(own) if seat.player is OURS])
            for name, action in actions.items():
                game.act(game.seats[name], action)
            if step < len(run.history):
                game.take_actions()
        is_alike = np.array_equal(self._waiting_observations(game), saved["observations"].numpy())
        if not is_alike or game.seats.keys() != saved["seats"].keys():
            raise TrainingError(f"The episode in env {world} went another way.")
        for name, seat in game.seats.items():
            seat.trajectory, seat.memory = saved["seats"][name]
