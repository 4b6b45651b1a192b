"""Picks the simulator for an env, and finds out the env's spaces."""

from contextlib import closing

from lit_drl.envs.atari import AtariOptions, AtariSimulator
from lit_drl.envs.gymnasium_simulator import GymnasiumSimulator, Member
from lit_drl.envs.simulator import Simulator
from lit_drl.envs.source import EnvSource
from lit_drl.errors import ConfigError, TrainingError
from lit_drl.spaces.actions import ActionLayout
from lit_drl.spaces.description import Spaces
from lit_drl.spaces.observations import ObservationLayout


def describe(source: EnvSource) -> Spaces:
    if options := AtariOptions.of(source):
        envs = options.make(1)
        observation = ObservationLayout.of(envs.single_observation_space)
        return Spaces(observation, ActionLayout.of(envs.single_action_space))
    with closing(source.make()) as env:
        observation = ObservationLayout.of(env.observation_space)
        action = ActionLayout.of(env.action_space)
        try:
            _, info = Member(env, 0, action).reset(seed=0)
        except TrainingError as error:
            raise ConfigError(f"{source.name}: {error}") from error.__cause__
    return Spaces(observation, action, "action_mask" in info)


def make_simulator(source: EnvSource, spaces: Spaces, num_envs: int, seed: list[int]) -> Simulator:
    """A simulator that is not open yet."""
    if options := AtariOptions.of(source):
        return AtariSimulator(source, spaces, num_envs, seed, options)
    return GymnasiumSimulator(source, spaces, num_envs, seed)


def open_simulator(
    source: EnvSource, spaces: Spaces, num_envs: int, seed: list[int]
) -> closing[Simulator]:
    """A simulator for a `with` block."""
    simulator = make_simulator(source, spaces, num_envs, seed)
    try:
        simulator.open()
    except BaseException:
        simulator.close()
        raise
    return closing(simulator)
