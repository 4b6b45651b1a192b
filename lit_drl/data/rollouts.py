"""Dataloaders for on-policy learning. One batch is one iteration's experience."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, Protocol

import torch
from tensordict import TensorDict
from torch import Tensor
from torchrl.collectors import Collector

from lit_drl.data.agent_rollouts import LONGEST_EPISODE, AgentRollouts
from lit_drl.data.backlog import Backlog
from lit_drl.data.loader import Loader
from lit_drl.envs import unchecked
from lit_drl.envs.agents.simulator import AgentSimulator
from lit_drl.envs.simulator import Simulator
from lit_drl.envs.torchrl_env import TorchRLEnv
from lit_drl.errors import TrainingError


class Agent(Protocol):
    timesteps: int
    takes_reward: bool

    def before_rollout(self) -> None: ...

    def acting(self) -> AbstractContextManager[Any]: ...

    def collect_step(self, observation: Tensor, action_mask: Tensor | None) -> dict[str, Tensor]:
        """The "action" for each env, and whatever else the rollout should keep."""

    def add_intrinsic_rewards(self, steps: list[dict[str, Tensor]]) -> None: ...


class Steps(list[dict[str, Tensor]]):
    """Stands in for a collector's replay buffer. The collector's own stacking is slower."""

    def add(self, step: TensorDict) -> None:
        self.append(unchecked.entries(step))

    def column(self, key: str) -> list[Tensor]:
        return [step[key] for step in self]

    def stacked(self) -> TensorDict:
        """Of shape [envs, steps]."""
        columns = {key: torch.stack(self.column(key), 1) for key in self[0]}
        return unchecked.new(columns, columns["done"].shape)


class RolloutLoader(Loader):
    """Yields TensorDicts of shape [envs, rollout_length]."""

    # How many extra steps to keep of an env that gets ahead in a next-step vector env. On-policy,
    # they would be stale.
    steps_ahead = 0
    is_replayed = False

    def __init__(self, simulator: Simulator, agent: Agent, rollout_length: int) -> None:
        super().__init__()
        self.simulator, self.agent, self.rollout_length = simulator, agent, rollout_length
        self.timesteps_collected = 0  # by this rank, for the latest batch
        self.is_mid_rollout = False  # the envs are ahead of what has been learnt or stored
        self.collector: Collector | None = None
        self._steps = Steps()
        self._backlog: Backlog | None = None
        self.of_agents: AgentRollouts | None = None  # for several agents, in the collector's place
        if isinstance(simulator, AgentSimulator):
            self.of_agents = AgentRollouts(simulator, agent.collect_step, agent.takes_reward)

    def __iter__(self) -> Iterator[TensorDict]:
        # Lightning counts the batches, which it alone can do after a resume in mid-epoch.
        while not self.epoch_is_over:
            self.agent.before_rollout()
            self.is_mid_rollout = True
            try:
                batch = self.next_batch()
            except TrainingError as error:
                message = f"Training stopped after {self.agent.timesteps:,} timesteps. {error}"
                raise TrainingError(message) from error.__cause__
            self.is_mid_rollout = False
            yield batch

    def next_batch(self) -> TensorDict:
        return self.collect().stacked()

    def collect(self) -> Steps:
        """One rollout, which the next overwrites."""
        with self.agent.acting():
            if self.of_agents is not None:
                steps = self._steps_of_agents(self.of_agents)
            else:
                steps = self._real_steps() if self.simulator.has_idle_steps else self._rollout()
            self.agent.add_intrinsic_rewards(steps)
        self.timesteps_collected = self.simulator.num_agents * self.rollout_length
        return steps

    def open(self) -> bool:
        """Build the envs, if need be, and the collector. False if episodes were lost."""
        simulator = self.simulator
        restored = simulator.open(afresh=self.is_mid_rollout)
        self.is_mid_rollout, self._backlog = False, None
        if self.of_agents is not None:
            if not restored:
                self.of_agents.forget_episodes()
            return restored
        if self.collector is not None:
            self.collector.shutdown()
        if self.has_even_batches:  # or else it plays whole episodes
            simulator.stagger()
        steps_at_once = 1 if simulator.has_idle_steps else self.rollout_length
        self.collector = Collector(
            TorchRLEnv(simulator),
            _as_policy(self.agent, simulator.device),
            frames_per_batch=simulator.num_envs * steps_at_once,
            trust_policy=True,
            track_traj_ids=False,
            replay_buffer=self._steps,
            extend_buffer=False,
            auto_register_policy_transforms=False,
        )
        return restored

    def close(self) -> None:
        if self.collector is not None:
            self.collector.shutdown()
            self.collector = None
        self.simulator.close()

    def _rollout(self) -> Steps:
        assert self.collector is not None
        self._steps.clear()
        self.collector.rollout()
        self.simulator.end_rollout()
        return self._steps

    def _steps_of_agents(self, rollouts: AgentRollouts) -> Steps:
        take = rollouts.in_order if self.is_replayed else rollouts.by_agent
        columns = take(self.rollout_length)
        steps = zip(*(values.unbind() for values in columns.values()), strict=True)
        return Steps(dict(zip(columns, step, strict=True)) for step in steps)

    def _real_steps(self) -> Steps:
        """A rollout without the steps that envs spend on their resets."""
        if self._backlog is None:
            capacity = self.rollout_length + self.steps_ahead
            self._backlog = Backlog(self.simulator.num_envs, capacity)
        while len(self._backlog) < self.rollout_length:
            self._backlog.add(*self._rollout())
        return Steps(self._backlog.take() for _ in range(self.rollout_length))


class EpisodeLoader(RolloutLoader):
    """Yields whole episodes, all played by the same weights.

    Envs step together, so those that have finished go on until the last one has. The key "counted"
    leaves their extra steps out: keeping them would favour short episodes.
    """

    has_even_batches = False

    def __init__(self, simulator: Simulator, agent: Agent, episodes_per_env: int) -> None:
        super().__init__(simulator, agent, rollout_length=1)
        self.episodes_per_env = episodes_per_env

    def next_batch(self) -> TensorDict:
        if self.of_agents is not None:
            return self._episodes_of_agents(self.of_agents)
        simulator = self.simulator
        steps = Steps()
        played = torch.zeros(simulator.num_envs, dtype=torch.int64, device=simulator.device)
        with self.agent.acting():
            while (wanted := played < self.episodes_per_env).any():
                simulator.count_only(wanted)
                (step,) = self._rollout()
                counted = wanted & ~step["idle"] if "idle" in step else wanted
                steps.append(step | {"counted": counted})
                played += step.get("restarted", step["done"])
                if simulator.progress()[0].max() >= LONGEST_EPISODE:
                    raise TrainingError(
                        f"REINFORCE needs whole episodes, but one has lasted {LONGEST_EPISODE:,} "
                        "steps. Set env_kwargs.max_episode_steps, or use A2C, NPG, TRPO or PPO."
                    )
            self.agent.add_intrinsic_rewards(steps)
        simulator.count_only(None)
        batch = steps.stacked()  # first, since a collector's reset writes into the newest step
        if simulator.progress()[0].any():
            assert self.collector is not None
            simulator.restart()
            self.collector.reset()
        self.timesteps_collected = simulator.num_envs * len(steps)
        return batch

    def _episodes_of_agents(self, rollouts: AgentRollouts) -> TensorDict:
        """Of shape [1, steps], with the agents' trajectories end to end."""
        with self.agent.acting():
            steps = rollouts.whole_episodes(self.episodes_per_env)
            self.agent.add_intrinsic_rewards([steps])
        self.timesteps_collected = len(steps["done"])
        columns = {key: values[None] for key, values in steps.items()}
        return unchecked.new(columns, columns["done"].shape)


def _as_policy(agent: Agent, device: torch.device) -> Callable[[TensorDict], TensorDict]:
    """A plain function, which a collector cannot copy: it always acts on the current weights."""

    def policy(step: TensorDict) -> TensorDict:
        entries = unchecked.entries(step)
        outputs = agent.collect_step(entries["observation"], entries.get("action_mask"))
        for key, value in outputs.items():
            entries[key] = value.to(device)
        return step

    # Without out_keys the collector would call it once to find them, and so draw random numbers.
    policy.out_keys = ["action"]  # type: ignore[attr-defined]
    return policy
