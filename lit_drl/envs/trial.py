"""The random rollout behind `lit-drl check`, which describes an env and finds its faults."""

import time
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field

import numpy as np

from lit_drl.envs.backends.atari import AtariOptions
from lit_drl.envs.checks import step_checks
from lit_drl.envs.checks.faults import EnvWarning, failure, warn_of_flattened_frames
from lit_drl.envs.checks.reader import ObservationReader
from lit_drl.envs.factory import describe, make_simulator, open_simulator
from lit_drl.envs.instances import SharedEnvError
from lit_drl.envs.layers import is_pettingzoo, normalizer_faults
from lit_drl.envs.simulator import Episode, Simulator
from lit_drl.envs.source import EnvSource
from lit_drl.errors import LitDRLError
from lit_drl.spaces.description import Spaces
from lit_drl.spaces.observations import ObservationLayout

MAX_SECONDS = 10.0
MAX_KEPT_BYTES = 2**26
STEPS_TO_COMPARE = 30


@dataclass
class Trial:
    """The findings. After a fault that stops the rollout, later fields keep their defaults."""

    spaces: Spaces | None = None
    timesteps: int = 0
    seconds: float = 0.0
    episodes: list[Episode] = field(default_factory=list)
    observations: list[np.ndarray] = field(default_factory=list)  # encoded, the first few
    rewards: list[np.ndarray] = field(default_factory=list)
    can_be_restored: bool | None = None
    why_only_one: str | None = None
    faults: list[str] = field(default_factory=list)

    @contextmanager
    def recording_faults(self) -> Iterator[None]:
        try:
            yield
        except LitDRLError as error:
            self.faults.append(str(error))


def try_out(source: EnvSource, steps: int) -> Trial:
    """Raises only if the env cannot be made."""
    trial = Trial()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EnvWarning)
        if not AtariOptions.of(source):
            _check_reset_and_step(source, trial)
        if not trial.faults:
            with trial.recording_faults():
                _play(source, steps, trial)
    trial.faults += [str(warning.message) for warning in caught if warning.category is EnvWarning]
    trial.faults = list(dict.fromkeys(trial.faults))
    return trial


def _check_reset_and_step(source: EnvSource, trial: Trial) -> None:
    """Training stops at the first fault. This goes on, so that one run names several."""
    env, where = source.make(), " in env 0"
    try:
        trial.faults += normalizer_faults(env)
        if source.vector_size or source.tensor_env() or is_pettingzoo(env):
            return
        result = None
        with trial.recording_faults(), suppress(AttributeError):  # no space, which `describe` names
            layout = ObservationLayout.of(env.observation_space, source.max_set_size)
            reader = ObservationReader(source.name, env.observation_space, layout)
            try:
                result = env.reset(seed=0)
            except Exception as error:
                raise failure("reset", error, where) from error
            reader.each([step_checks.of_reset(result, where)[0]], [0])
        # A random action may be one that a mask forbids, so errors in `step` are ignored.
        result = None
        with suppress(Exception):
            result = env.step(env.action_space.sample())
        if result is None:
            return
        with trial.recording_faults():
            _, reward, terminated, truncated, info = step_checks.of_step(result, where)
            with trial.recording_faults():
                step_checks.number("The reward", reward, where)
            for name, value in (("terminated", terminated), ("truncated", truncated)):
                with trial.recording_faults():
                    step_checks.flag(name, value, where)
            step_checks.info(info, where)
    finally:
        source.close(env)


def _play(source: EnvSource, steps: int, trial: Trial) -> None:
    trial.spaces = spaces = describe(source)
    warn_of_flattened_frames(source.name, spaces.observation)
    rng = np.random.default_rng(0)
    with open_simulator(source, spaces, 1, [0]) as simulator:
        for _ in range(steps):
            action = spaces.action.sample(len(simulator.observation), simulator.action_mask, rng)
            start = time.perf_counter()
            step = simulator.step(action)
            trial.seconds += time.perf_counter() - start
            trial.rewards.append(step.reward.copy())
            if len(trial.observations) * simulator.observation.nbytes < MAX_KEPT_BYTES:
                trial.observations.append(simulator.observation.copy())
            trial.timesteps += len(action)
            if trial.seconds > MAX_SECONDS:
                break
        trial.episodes, state = list(simulator.finished), simulator.state_dict()
        expected = _next_steps(simulator)
        if spaces.is_batched:  # it is neither built twice nor restored
            trial.can_be_restored = False
            return
        try:
            with open_simulator(source, spaces, 1, [1]):
                pass
        except SharedEnvError as error:
            trial.faults.append(str(error))
        except LitDRLError as error:
            trial.why_only_one = str(error)
    with closing(make_simulator(source, spaces, 1, [0])) as restored:
        restored.load_state_dict(state)
        trial.can_be_restored = restored.open() and _next_steps(restored) == expected


def _next_steps(simulator: Simulator) -> list[bytes]:
    rng, actions, seen = np.random.default_rng(1), simulator.spaces.action, []
    for _ in range(STEPS_TO_COMPARE):
        count = len(simulator.observation)
        step = simulator.step(actions.sample(count, simulator.action_mask, rng))
        seen.append(step.next_observation.tobytes() + step.score.tobytes() + step.done.tobytes())
    return seen
