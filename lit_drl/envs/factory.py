"""Picks the simulator for an env, and finds out the env's spaces."""

from contextlib import closing, suppress
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torchrl.envs import EnvBase

from lit_drl.envs.agents.description import describe_agents
from lit_drl.envs.agents.simulator import AgentSimulator
from lit_drl.envs.backends.atari import AtariOptions, AtariSimulator
from lit_drl.envs.backends.checked_env import MASK_METHOD, mask_source
from lit_drl.envs.backends.gymnasium_simulator import GymnasiumSimulator
from lit_drl.envs.backends.tensor_simulator import TensorSimulator
from lit_drl.envs.backends.vector_simulator import VectorSimulator
from lit_drl.envs.checks import step_checks
from lit_drl.envs.checks.faults import failure
from lit_drl.envs.checks.reader import LARGEST_CODE
from lit_drl.envs.layers import inner_envs_have, is_pettingzoo
from lit_drl.envs.open_env import OpenEnv
from lit_drl.envs.simulator import Simulator
from lit_drl.envs.source import EnvSource
from lit_drl.envs.tensors.base import TensorEnv
from lit_drl.envs.tensors.isolation import TorchStreams
from lit_drl.envs.tensors.reader import TensorReader
from lit_drl.errors import ConfigError, TrainingError
from lit_drl.functional.arrays import to_numpy
from lit_drl.spaces.actions import ActionLayout
from lit_drl.spaces.description import MASK_KEY, MaskSource, Spaces
from lit_drl.spaces.observations import ObservationLayout

STEPS_TO_DETECT_CODES = 200


def describe(source: EnvSource, looks_for_codes: bool = True) -> Spaces:
    if options := AtariOptions.of(source):
        envs = options.make(1)
        observation = ObservationLayout.of(envs.single_observation_space)
        return Spaces(observation, ActionLayout.of(envs.single_action_space))
    try:
        with closing(OpenEnv(source, seed=0)) as open_env:
            inspect = describe_agents if is_pettingzoo(open_env.env) else _inspect_spaces
            if isinstance(open_env.env, TensorEnv):
                inspect = _inspect_tensor_env
            spaces, first = inspect(open_env)
    except TrainingError as error:
        raise ConfigError(f"{source.name}: {error}") from error.__cause__
    return _with_codes_marked(source, spaces, first) if looks_for_codes else spaces


def make_simulator(source: EnvSource, spaces: Spaces, num_envs: int, seed: list[int]) -> Simulator:
    """A simulator that is not open yet. A VectorEnv has its own number of envs."""
    if spaces.roster is not None:
        return AgentSimulator(source, spaces, num_envs, seed)
    if options := AtariOptions.of(source):
        return AtariSimulator(source, spaces, num_envs, seed, options)
    if env := source.tensor_env(is_expected=spaces.is_batched):
        return TensorSimulator(source, spaces, num_envs, seed, env)
    if source.vector_size:
        return VectorSimulator(source, spaces, source.vector_size, seed)
    return GymnasiumSimulator(source, spaces, num_envs, seed)


def opened_simulator(
    source: EnvSource, spaces: Spaces, num_envs: int, seed: list[int]
) -> Simulator:
    simulator = make_simulator(source, spaces, num_envs, seed)
    try:
        simulator.open()
    except BaseException:
        simulator.close()
        raise
    return simulator


def open_simulator(
    source: EnvSource, spaces: Spaces, num_envs: int, seed: list[int]
) -> closing[Simulator]:
    """A simulator for a `with` block."""
    return closing(opened_simulator(source, spaces, num_envs, seed))


def _inspect_spaces(open_env: OpenEnv) -> tuple[Spaces, np.ndarray]:
    """The spaces, and the encoded observations of one reset."""
    source, env, size = open_env.source, open_env.env, open_env.source.vector_size
    if size and source.subprocesses:
        raise ConfigError(f"{source.name} is a vector env already. Leave subprocess_envs out.")
    layout, action = open_env.layouts()
    try:
        result = open_env.streams.run(lambda seed: env.reset(seed=seed), 0)
    except Exception as error:
        raise failure("reset", error, "") from error
    observation, info = step_checks.of_reset(result, "")
    reader = open_env.reader(layout)
    first = reader.batch(observation, size) if size else reader.each([observation], [0])
    masks = mask_source(env, observation, info)
    if size and masks != "info" and inner_envs_have(env, MASK_METHOD):
        masks = "method"
    return _with_masks(layout, action, masks), first


def _inspect_tensor_env(open_env: OpenEnv) -> tuple[Spaces, np.ndarray]:
    source, env, size = open_env.source, open_env.env, open_env.env.num_envs or 2
    if source.subprocesses:
        raise ConfigError(f"{source.name} is batched already. Leave subprocess_envs out.")
    with TorchStreams(env.device).in_use():
        try:
            observation, info, _ = open_env.streams.run(partial(env.reset, num_envs=size), 0)
        except Exception as error:
            raise failure("reset", error, "") from error
        # TorchRL's masks are in its TensorDict, and a ParallelEnv seems to have every method.
        masks = mask_source(None if isinstance(env.env, EnvBase) else env.env, observation, info)
        if masks and hasattr(observation, "keys") and MASK_KEY in observation:
            masks = "observation"
        spaces = replace(_with_masks(*open_env.layouts(), masks), is_batched=True)
        reader = TensorReader(spaces, size, env.device)
        return spaces, to_numpy(reader.encode(reader.parts(observation)))


def _with_masks(
    layout: ObservationLayout, action: ActionLayout, masks: MaskSource | None
) -> Spaces:
    if masks and action.kind == "continuous":
        if masks == "info":
            raise TrainingError("An action_mask needs discrete actions, but these are a Box.")
        masks = None
    return Spaces(layout, action, masks is not None, masks or "info")


def _with_codes_marked(source: EnvSource, spaces: Spaces, first: np.ndarray) -> Spaces:
    """Tells small integer codes from pixels. An image may start dark, so it takes random steps."""
    layout = spaces.observation

    def peaks(observation: np.ndarray) -> np.ndarray:
        pieces = layout.split(torch.from_numpy(observation))
        return np.array([piece.max().item() for piece in pieces])

    is_bytes, largest = np.array([part.is_bytes for part in layout.parts]), peaks(first)
    if not (is_bytes & (largest <= LARGEST_CODE)).any():
        return spaces
    rng, here = np.random.default_rng(0), replace(source, subprocesses=False)
    steps = 0 if source.is_instance and source.alone else STEPS_TO_DETECT_CODES  # it may be a robot
    # Training will hit the same error, and can say at which timestep.
    with suppress(TrainingError), open_simulator(here, spaces, 1, [0]) as simulator:
        for _ in range(steps):
            action = spaces.action.sample(len(simulator.observation), simulator.action_mask, rng)
            if len(seen := simulator.step(action).next_observation):
                largest = np.maximum(largest, peaks(seen))
            if not (is_bytes & (largest <= LARGEST_CODE)).any():
                return spaces
    parts = tuple(
        replace(part, holds_codes=bool(part.is_bytes and 0 < peak <= LARGEST_CODE))
        for part, peak in zip(layout.parts, largest, strict=True)
    )
    return replace(spaces, observation=ObservationLayout(parts))
