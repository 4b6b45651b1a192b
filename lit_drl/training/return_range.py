"""C51's support: estimating the range of returns, and warning of returns outside it."""

import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor

from lit_drl.acting.exploration import random_action
from lit_drl.envs.agents.simulator import Outcomes
from lit_drl.envs.backends.atari import AtariOptions
from lit_drl.envs.factory import open_simulator
from lit_drl.envs.simulator import Simulator
from lit_drl.functional.arrays import Array
from lit_drl.functional.returns import gae
from lit_drl.functional.schedules import peak_of
from lit_drl.settings.resolve import Settings
from lit_drl.training.replay import demonstrations_of

PAPER_RANGE = (-10.0, 10.0)
RANDOM_STEPS = 1000
TOO_MUCH_CLAMPED = 0.25


def likely_return_range(settings: Settings) -> tuple[float, float]:
    """From random play with a fixed seed, so that every run and rank agrees, and demonstrations."""
    source, spaces, gamma = settings.source, settings.spaces, peak_of(settings.gamma)
    atari = AtariOptions.of(source)
    if atari and atari.clip_rewards:
        return PAPER_RANGE
    with open_simulator(source, spaces, 1, [0]) as simulator:
        reward, done, terminated = _random_play(simulator)
    played = [(reward, done, terminated)]
    if (demonstrations := demonstrations_of(settings)) is not None:
        data = demonstrations.dataset
        last_steps = data.episode_starts[1:] - 1
        done, terminated = np.zeros((2, len(data)), bool)
        done[last_steps], terminated[last_steps] = True, data.terminated
        played.append((data.rewards, done, terminated))
    if not (ranges := [_range_of(*each, gamma) for each in played if each[0].any()]):
        return PAPER_RANGE
    return min(low for low, _ in ranges), max(high for _, high in ranges)


def _range_of(
    reward: np.ndarray, done: np.ndarray, terminated: np.ndarray, gamma: float
) -> tuple[float, float]:
    # A time limit is bootstrapped through, so it does not bound the return.
    horizon = 1 / (1 - gamma) if gamma < 1 else RANDOM_STEPS
    if terminated.all():
        horizon = 1
    # A good policy may earn the mean reward at every step, or twice the largest random return.
    largest_return = np.abs(gae(reward, done, gamma, 1.0)).max().item()
    reach = max(abs(reward.mean().item()) * horizon, 2 * largest_return)
    low = max(-reach, min(0, reward.min().item()) * horizon)
    high = min(reach, max(0, reward.max().item()) * horizon)
    return float(f"{low:.4g}"), float(f"{high:.4g}")


def _random_play(simulator: Simulator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The reward, done and terminated of each env's or agent's steps, end to end."""
    rng, steps, owners = np.random.default_rng(0), [], []
    for _ in range(RANDOM_STEPS):
        mask = None if simulator.action_mask is None else torch.tensor(simulator.action_mask)
        count, actions = len(simulator.observation), simulator.spaces.action.sizes[0]
        step = simulator.step(random_action(count, actions, mask, rng))
        steps.append((step.reward, step.done, step.terminated))
        own = np.array(step.trajectories if isinstance(step, Outcomes) else range(count), int)
        owners.append(own if step.idle is None else np.where(step.idle, -1, own))
    owner = np.concatenate(owners)
    order = np.argsort(owner, kind="stable")[np.count_nonzero(owner < 0) :]
    reward, done, terminated = (np.concatenate(each)[order] for each in zip(*steps, strict=True))
    # No return runs on into the steps of the next env or agent.
    return reward, done | (np.diff(owner[order], append=-1) != 0), terminated


class Edges:
    """Warns when rewards or targets lie outside the support, once for each kind of evidence."""

    def __init__(self, v_min: float, v_max: float) -> None:
        self.v_min, self.v_max = v_min, v_max
        self._rounding = 1e-3 * (v_max - v_min)  # an estimate is rounded to four digits
        self._clamped_mass, self._warned = 0.0, set[str]()

    def check_rewards(self, rewards: Array) -> None:
        """One rare reward is enough: it may be the goal, and no mean would show it."""
        lowest, highest = float(rewards.min()), float(rewards.max())
        if highest > max(self.v_max, 0) + self._rounding:
            self._warn_of_reward("v_max", highest, "least")
        if lowest < min(self.v_min, 0) - self._rounding:
            self._warn_of_reward("v_min", lowest, "most")

    def check_targets(self, values: Tensor, probabilities: Tensor, updates: int) -> float:
        """Returns the fraction of the targets' probability mass that is outside the support."""
        outside = (values < self.v_min - self._rounding) | (values > self.v_max + self._rounding)
        mass = float((probabilities * outside).sum(-1).mean())
        # A moving average, so that one unusual minibatch causes no warning.
        self._clamped_mass += (1 - 0.9**updates) * (mass - self._clamped_mass)
        if self._clamped_mass > TOO_MUCH_CLAMPED:
            self._warn_once(
                "mass",
                f"Returns pile up at the edge of the support [{self.v_min:g}, {self.v_max:g}]: "
                f"{mass:.0%} of the targets' mass lies outside it. Widen v_min and v_max.",
            )
        return mass

    def _warn_of_reward(self, edge: str, reward: float, bound: str) -> None:
        self._warn_once(
            edge,
            f"Training met a reward of {reward:g}, outside the support [{self.v_min:g}, "
            f"{self.v_max:g}], so the values learnt will be wrong. Start again with {edge} at "
            f"{bound} {reward:g}.",
        )

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            rank_zero_warn(message)
