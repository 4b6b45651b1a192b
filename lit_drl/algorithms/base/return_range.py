"""A guess at the discounted returns that a task can give."""

import numpy as np
import torch

from lit_drl.algorithms.base.epsilon_greedy import random_action
from lit_drl.envs.atari import AtariOptions
from lit_drl.envs.factory import open_simulator
from lit_drl.envs.source import EnvSource
from lit_drl.functional.returns import gae
from lit_drl.spaces.description import Spaces

PAPER_RANGE = (-10.0, 10.0)
RANDOM_STEPS = 1000


def likely_return_range(source: EnvSource, spaces: Spaces, gamma: float) -> tuple[float, float]:
    """From random play with a fixed seed, so that every run and rank agrees."""
    atari = AtariOptions.of(source)
    if atari and atari.clip_rewards:
        return PAPER_RANGE
    rng, steps = np.random.default_rng(0), []
    with open_simulator(source, spaces, 1, [0]) as simulator:
        for _ in range(RANDOM_STEPS):
            mask = None if simulator.action_mask is None else torch.tensor(simulator.action_mask)
            steps.append(simulator.step(random_action(1, spaces.action.sizes[0], mask, rng)))
    reward = np.concatenate([step.reward for step in steps])
    done = np.concatenate([step.done for step in steps])
    if not reward.any():
        return PAPER_RANGE
    # A time limit is bootstrapped through, so it does not bound the return.
    horizon = 1 / (1 - gamma) if gamma < 1 else RANDOM_STEPS
    if done.all() and all(step.terminated[0] for step in steps):
        horizon = 1
    # A good policy may keep up the usual reward for ever, or do twice as well as chance did.
    largest_return = np.abs(gae(reward, done, gamma, 1.0)).max().item()
    reach = max(abs(reward.mean().item()) * horizon, 2 * largest_return)
    low = max(-reach, min(0, reward.min().item()) * horizon)
    high = min(reach, max(0, reward.max().item()) * horizon)
    return float(f"{low:.4g}"), float(f"{high:.4g}")
