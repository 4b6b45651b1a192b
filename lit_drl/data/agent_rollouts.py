"""Rollouts of several agents, who may act at different times, and leave and join."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lit_drl.envs.agents.simulator import AgentSimulator, Outcomes
from lit_drl.errors import TrainingError

Transition = dict[str, Any]
Columns = dict[str, Tensor]
Policy = Callable[[Tensor, Tensor | None], Columns]
PREVIOUS = "previous"
"""How many transitions earlier the same agent's last one closed. 0 for its first."""
_TRAJECTORY, _ROW = "trajectory", "row"
LONGEST_EPISODE = 100_000


class AgentRollouts:
    """A transition opens with an agent's action, and closes at that agent's next turn.

    A rollout takes the oldest closed ones. The rest wait for the next rollout, so none is dropped.
    """

    def __init__(self, simulator: AgentSimulator, policy: Policy, takes_reward: bool) -> None:
        self.simulator, self._policy, self._takes_reward = simulator, policy, takes_reward
        self._open: dict[int, Transition] = {}
        self._closed: list[Transition] = []
        self._count = 0  # of the transitions that have closed
        # For each living agent that has a closed transition: its number, and the memory after it.
        self._latest: dict[int, tuple[int, np.ndarray | None]] = {}

    def in_order(self, length: int) -> Columns:
        """[length, num_agents], in the order in which they closed. For a replay buffer."""
        columns = self._take(length)
        return _shaped(columns, (length, self.simulator.num_agents), (_TRAJECTORY, _ROW))

    def by_agent(self, length: int) -> Columns:
        """[length, num_agents], with trajectories end to end along the first axis.

        Where one is cut off, it ends as at a time limit, and so is bootstrapped.
        """
        columns = _sorted(self._take(length), _ROW)
        is_cut = columns[_TRAJECTORY] != np.roll(columns[_TRAJECTORY], -1)
        is_cut[length - 1 :: length] = False  # the rollout's own end
        columns["done"] |= is_cut
        rollout = _shaped(columns, (-1, length), (_TRAJECTORY, _ROW, PREVIOUS))
        return {key: values.transpose(0, 1) for key, values in rollout.items()}

    def whole_episodes(self, count: int) -> Columns:
        """`count` episodes of each world, as one flat batch. `restarted` ends a world's episode."""
        simulator, episodes = self.simulator, {}
        self._closed = []  # of episodes that an interruption left unfinished
        self._start()
        left = simulator.limit_episodes(count)
        while simulator.acting:
            for seat, row in zip(simulator.acting, simulator.rows, strict=True):
                world = row // simulator.team.size
                episodes[seat.trajectory] = (world + 1) * count - left[world]
            self._step()
            if simulator.lengths.max() >= LONGEST_EPISODE:
                raise TrainingError(
                    f"REINFORCE needs whole episodes, but one has lasted {LONGEST_EPISODE:,} "
                    "steps. Give the env a time limit, or use A2C, NPG, TRPO or PPO."
                )
        columns, self._closed = _columns(self._closed), []
        columns["episode"] = np.array([episodes[each] for each in columns[_TRAJECTORY].tolist()])
        columns = _sorted(columns, "episode")
        columns["restarted"] = np.diff(columns["episode"], append=-1) != 0
        columns["counted"] = np.ones_like(columns["done"])
        simulator.limit_episodes(count)  # the next episodes' first turns
        return _shaped(columns, (-1,), (_TRAJECTORY, _ROW, PREVIOUS, "episode"))

    def forget_episodes(self) -> None:
        """The worlds have started new episodes, so the open transitions will never close."""
        self._open, self._latest = {}, {}

    def state_dict(self) -> dict[str, Any]:
        return {
            "open": _tensors(list(self._open.values())),
            "closed": _tensors(self._closed),
            "count": self._count,
            "latest": {
                key: (number, None if memory is None else torch.tensor(memory))
                for key, (number, memory) in self._latest.items()
            },
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._open = {int(each[_TRAJECTORY]): each for each in _transitions(state["open"])}
        self._closed, self._count = _transitions(state["closed"]), state["count"]
        self._latest = {
            key: (number, None if memory is None else memory.numpy())
            for key, (number, memory) in state["latest"].items()
        }

    def _start(self) -> None:
        if self.simulator.casting is not None:
            self.simulator.casting.before_rollout()

    def _take(self, length: int) -> dict[str, np.ndarray]:
        count = length * self.simulator.num_agents
        self._start()
        while len(self._closed) < count:
            self._step()
        taken, self._closed = self._closed[:count], self._closed[count:]
        return _columns(taken)

    def _step(self) -> None:
        simulator = self.simulator
        trajectories, rows = [seat.trajectory for seat in simulator.acting], simulator.rows
        decisions = self._decide(trajectories)
        for index, (trajectory, row) in enumerate(zip(trajectories, rows, strict=True)):
            opened = {key: values[index] for key, values in decisions.items()}
            self._open[trajectory] = opened | {_TRAJECTORY: trajectory, _ROW: row}
        self._close(simulator.step(decisions["action"]))

    def _decide(self, trajectories: list[int]) -> dict[str, np.ndarray]:
        """The policy gets `num_agents` rows, since its exploration noise has one for each.

        A row whose agent is not on turn repeats another, and its answer is thrown away.
        """
        simulator = self.simulator
        source = np.zeros(simulator.num_agents, dtype=np.int64)
        source[simulator.rows] = np.arange(len(trajectories))
        memories = [self._latest.get(each, (0, None))[1] for each in trajectories]
        simulator.memories = [memories[index] for index in source.tolist()]
        decisions = {"observation": simulator.observation}
        mask = None
        if simulator.action_mask is not None:
            decisions["action_mask"] = simulator.action_mask
            mask = torch.from_numpy(simulator.action_mask[source])
        with torch.no_grad():
            outputs = self._policy(torch.from_numpy(simulator.observation[source]), mask)
        return decisions | {k: x.numpy(force=True)[simulator.rows] for k, x in outputs.items()}

    def _close(self, step: Outcomes) -> None:
        for index, trajectory in enumerate(step.trajectories):
            closed = self._open.pop(trajectory)
            closed["reward"], closed["done"] = step.reward[index], step.done[index]
            closed["terminated"] = step.terminated[index]
            closed["next_observation"] = step.next_observation[index]
            if step.next_action_mask is not None:
                closed["next_action_mask"] = step.next_action_mask[index]
            closed[PREVIOUS] = self._count - self._latest.pop(trajectory, (self._count, None))[0]
            if not closed["done"]:
                memory = closed.get("next_memory")
                if memory is not None and self._takes_reward:
                    memory = np.append(memory[:-1], closed["reward"])
                self._latest[trajectory] = self._count, memory
            self._closed.append(closed)
            self._count += 1


def _columns(transitions: list[Transition]) -> dict[str, np.ndarray]:
    keys = transitions[0] if transitions else ()
    return {key: np.array([each[key] for each in transitions]) for key in keys}


def _sorted(columns: dict[str, np.ndarray], key: str) -> dict[str, np.ndarray]:
    """By `key`, then by trajectory, then in time."""
    order = np.lexsort((columns[_TRAJECTORY], columns[key]))
    return {name: values[order] for name, values in columns.items()}


def _shaped(
    columns: dict[str, np.ndarray], shape: tuple[int, ...], left_out: tuple[str, ...]
) -> Columns:
    return {
        key: torch.from_numpy(values).unflatten(0, shape)
        for key, values in columns.items()
        if key not in left_out
    }


def _tensors(transitions: list[Transition]) -> Columns:
    return {key: torch.from_numpy(values) for key, values in _columns(transitions).items()}


def _transitions(tensors: Columns) -> list[Transition]:
    rows = zip(*(values.numpy() for values in tensors.values()), strict=True)
    return [dict(zip(tensors, row, strict=True)) for row in rows]
