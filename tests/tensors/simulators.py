"""One small task in each convention, with the habits of the real simulators.

They rewrite their buffers in place, leave stale entries in their extras, and seed and draw from
torch's global generator. None of them waits for its device.

An episode starts in any of three states:

    0  pays 0.25, and a time limit ends it in state 1
    1  pays 1, and terminates
    2  pays -3, and goes on to state 1
"""

from dataclasses import dataclass
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import torch
from gymnasium.spaces import Box, Dict, Discrete
from gymnasium.vector import AutoresetMode, VectorEnv
from tensordict import TensorDict
from torchrl import data
from torchrl.envs import EnvBase

GAMMA = 0.5
TRUE_VALUES = [0.75, 1, -2.5]
VALUES_WITHOUT_A_FINAL_OBSERVATION = [0.5, 1, -2.5]
OBSERVATIONS = torch.eye(3) * 300 + 1000  # in no tidy units
STATES = Box(-np.inf, np.inf, (3,))
CHOICES, FORCES = Discrete(2), Box(-4, 6, (2,))


class Task:
    def __init__(self, num_envs=32, device="cpu", actions=FORCES):
        self.num_envs, self.device, self.actions = num_envs, device, actions
        self.table = OBSERVATIONS.to(device)
        self.pay = torch.tensor([0.25, 1, -3]).to(device)
        self.state = torch.zeros(num_envs, dtype=torch.int64, device=device)
        self.seen, self.reward = self.table[self.state], self.pay[self.state]
        self.terminated, self.truncated = self.state > 0, self.state > 0
        self.extras, self.taken, self.is_closed = {}, [], False

    def begin(self, which=None):
        fresh = torch.empty_like(self.state).random_(3)
        self.state = fresh if which is None else fresh.where(which, self.state)
        return self.seen.copy_(self.table[self.state])

    def advance(self, action):
        """Returns which episodes ended. `seen` then has their final observations."""
        assert action.device == self.state.device
        assert action.shape == (self.num_envs, *self.actions.shape)
        self.taken = [*self.taken[-99:], action.clone()]
        action.zero_()
        self.reward.copy_(self.pay[self.state])
        self.terminated.copy_(self.state == 1)
        self.truncated.copy_(self.state == 0)
        self.state.fill_(1)
        self.seen.copy_(self.table[self.state])
        return self.terminated | self.truncated

    def close(self):
        self.is_closed = True


class IsaacLab(Task, gym.Env):
    """It is a gym.Env, and no VectorEnv. The critic's group also has the state's number."""

    def __init__(self, gives_final=True, **arguments):
        super().__init__(**arguments)
        self.gives_final, self.single_action_space = gives_final, self.actions
        self.single_observation_space = Dict(policy=STATES, critic=Box(-np.inf, np.inf, (4,)))
        self.observation_space = gym.vector.utils.batch_space(STATES, self.num_envs)
        self.action_space = gym.vector.utils.batch_space(self.actions, self.num_envs)

    def groups(self):
        return {"policy": self.seen, "critic": torch.cat([self.seen, self.state[:, None]], 1)}

    def reset(self, seed=None, options=None):
        if seed is not None:
            torch.manual_seed(seed)
        self.begin()
        return self.groups(), self.extras

    def step(self, action):
        done = self.advance(action)
        if self.gives_final:  # the other rows hold anything
            groups = self.groups().items()
            self.extras["final_obs"] = {key: x.where(done[:, None], torch.nan) for key, x in groups}
        self.extras["log"] = {"Episode_Reward/alive": 7.0}
        self.extras["cost"] = self.reward * 2
        self.begin(done)
        return self.groups(), self.reward, self.terminated, self.truncated, self.extras


@dataclass
class MjlabBox:
    shape: tuple[int, ...]
    low: float = -np.inf
    high: float = np.inf


class Mjlab(Task):
    """Nothing of it is Gymnasium's. With `auto_reset` off, it must be told which envs to reset."""

    def __init__(self, auto_reset=True, **arguments):
        super().__init__(**arguments)
        self.cfg, self.single_action_space = SimpleNamespace(auto_reset=auto_reset), MjlabBox((2,))
        self.single_observation_space = SimpleNamespace(spaces={})

    def get_observations(self):
        return {"actor": self.seen, "critic": self.seen}

    def reset(self, *, seed=None, env_ids=None, options=None):
        if seed is not None:
            torch.manual_seed(seed)
        self.begin(None if env_ids is None else (self.state < 0).index_fill(0, env_ids, True))
        return self.get_observations(), self.extras

    def step(self, action):
        done = self.advance(action)
        if self.cfg.auto_reset:
            self.begin(done)
        return self.get_observations(), self.reward, self.terminated, self.truncated, self.extras


class ManiSkill(Task, VectorEnv):
    def __init__(self, **arguments):
        super().__init__(**arguments)
        self.metadata = {"autoreset_mode": AutoresetMode.SAME_STEP}
        self.single_observation_space, self.single_action_space = STATES, self.actions

    def reset(self, *, seed=None, options=None):
        if seed is not None:
            torch.manual_seed(seed)
        return self.begin(), {}

    def step(self, action):
        done = self.advance(action)
        info = {"final_observation": self.seen.clone(), "_final_observation": done}
        info |= {"final_info": {"success": self.terminated.clone()}, "success": done & ~done}
        return self.begin(done), self.reward, self.terminated, self.truncated, info


class BareManiSkill(Task, gym.Env):
    """As `gym.make` gives one of ManiSkill's tasks: nothing resets its envs."""

    __module__ = "mani_skill.envs.tasks"

    def __init__(self, **arguments):
        super().__init__(**arguments)
        self.single_observation_space, self.single_action_space = STATES, self.actions

    def reset(self, seed=None, options=None):
        if seed is not None:
            torch.manual_seed(seed)
        some = options and (self.state < 0).index_fill(0, options["env_idx"], True)
        return self.begin(some), {}

    def step(self, action):
        self.advance(action)
        return self.seen, self.reward, self.terminated, self.truncated, {}


class RslRl(Task):
    """It has no reset and no spaces. A time-out stays flagged until that env next ends."""

    num_actions, max_episode_length = 2, 2

    def __init__(self, gives_final=False, **arguments):
        super().__init__(**arguments)
        self.gives_final, self.episode_length_buf = gives_final, torch.zeros_like(self.state)
        self.extras["time_outs"] = self.state > 0
        self.groups = ["policy", "critic", "teacher"] if gives_final else ["policy"]

    def get_observations(self):
        return TensorDict(dict.fromkeys(self.groups, self.seen), [self.num_envs])

    def step(self, action):
        done = self.advance(action)
        self.episode_length_buf += 1
        is_late = self.episode_length_buf > self.max_episode_length
        done, timed_out = done | is_late, self.truncated | is_late
        self.episode_length_buf *= ~done
        self.extras["time_outs"].copy_(timed_out.where(done, self.extras["time_outs"]))
        if self.gives_final:
            self.extras["final_obs"] = self.get_observations().exclude("teacher").clone()
        self.begin(done)
        return self.get_observations(), self.reward, done.long(), self.extras


class TorchRL(EnvBase):
    """With `num_envs=None` it has no batch dimension."""

    def __init__(self, num_envs=32, device="cpu", actions=FORCES):
        batch = [num_envs] if num_envs else []
        super().__init__(batch_size=batch, device=device)
        self.task = Task(num_envs or 1, device, actions)
        self.observation_spec = data.Composite(seen=data.Unbounded((*batch, 3)), shape=batch)
        self.action_spec = data.Bounded(-4, 6, (*batch, 2))
        if actions is CHOICES:
            self.action_spec = data.OneHot(2, (*batch, 2))
        self.reward_spec = data.Unbounded((*batch, 1))
        flag = data.Categorical(2, (*batch, 1), dtype=torch.bool)
        self.done_spec = data.Composite(done=flag, terminated=flag, truncated=flag, shape=batch)

    def _reset(self, tensordict=None, **kwargs):
        which = None if tensordict is None else tensordict.get("_reset", None)
        return self._entries(seen=self.task.begin(None if which is None else which.view(-1)))

    def _step(self, tensordict):
        task, action = self.task, tensordict["action"]
        assert self.action_spec.is_in(action)
        action = action.reshape(task.num_envs, 2).clone()
        done = task.advance(action.long().argmax(1) if task.actions is CHOICES else action)
        flags = {"done": done, "terminated": task.terminated, "truncated": task.truncated}
        return self._entries(seen=task.seen, reward=task.reward, **flags)

    def _entries(self, **tensors):
        shaped = {key: x.reshape(*self.batch_size, -1).clone() for key, x in tensors.items()}
        return TensorDict(shaped, self.batch_size, device=self.device)

    def _set_seed(self, seed):
        torch.manual_seed(seed)


def observation_of(model, state):
    """As the env gives it, with every group that the model reads."""
    seen = OBSERVATIONS[state]
    with_number = torch.cat([seen, torch.tensor([state])])
    parts = model.spaces.observation.parts
    groups = {x.name: seen if x.shape == (3,) else with_number for x in parts}
    return groups.get("", groups)


def choosing(num_envs):
    """Stored checkpoints name it."""
    return ManiSkill(num_envs=num_envs, actions=CHOICES)
