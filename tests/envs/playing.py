"""Simulators without a module around them."""

from contextlib import closing

import numpy as np

from lit_drl.envs.factory import describe, make_simulator, open_simulator
from lit_drl.envs.source import EnvSource


def opened(env, num_envs=2, seed=0, **arguments):
    source = EnvSource(env, **arguments)
    return open_simulator(source, describe(source), num_envs, [seed])


def play(simulator, steps, seed=0):
    rng, actions = np.random.default_rng(seed), simulator.spaces.action
    return [
        simulator.step(actions.sample(simulator.num_envs, simulator.action_mask, rng))
        for _ in range(steps)
    ]


def seen(steps):
    """The observations that steps led to, as [steps, envs, ...]."""
    return np.stack([step.next_observation for step in steps])


def restored(simulator, state):
    """A simulator that is not open yet, as a resume makes it."""
    copy = make_simulator(simulator.source, simulator.spaces, simulator.num_envs, [99])
    copy.load_state_dict(state)
    return closing(copy)
