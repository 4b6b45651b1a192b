"""A short while of random play, to find out what an env is like and what is wrong with it."""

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
from lit_drl.envs.layers import normalizer_faults
from lit_drl.envs.simulator import Episode, Simulator
from lit_drl.envs.source import EnvSource
from lit_drl.errors import LitDRLError
from lit_drl.spaces.description import Spaces
from lit_drl.spaces.observations import ObservationLayout

LONGEST_PLAY = 10.0  # seconds
STEPS_TO_COMPARE = 30


@dataclass
class Trial:
    """What was found. A fault that ends play leaves the later fields as they start."""

    spaces: Spaces | None = None
    timesteps: int = 0
    seconds: float = 0.0
    episodes: list[Episode] = field(default_factory=list)
    can_be_restored: bool | None = None
    why_only_one: str | None = None
    faults: list[str] = field(default_factory=list)

    @contextmanager
    def noting_faults(self) -> Iterator[None]:
        try:
            yield
        except LitDRLError as error:
            self.faults.append(str(error))


def try_out(source: EnvSource, steps: int) -> Trial:
    """An env that cannot even be made raises."""
    trial = Trial()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EnvWarning)
        if not AtariOptions.of(source):
            _check_each_answer(source, trial)
        if not trial.faults:
            with trial.noting_faults():
                _play(source, steps, trial)
    trial.faults += [str(warning.message) for warning in caught if warning.category is EnvWarning]
    trial.faults = list(dict.fromkeys(trial.faults))
    return trial


def _check_each_answer(source: EnvSource, trial: Trial) -> None:
    """Training stops at the first fault. This goes on, so that one run names several."""
    env, where = source.make(), " in env 0"
    try:
        trial.faults += normalizer_faults(env)
        if source.vector_size:
            return
        answer = None
        with trial.noting_faults(), suppress(AttributeError):  # no space, which `describe` names
            layout = ObservationLayout.of(env.observation_space)
            reader = ObservationReader(source.name, env.observation_space, layout)
            try:
                answer = env.reset(seed=0)
            except Exception as error:
                raise failure("reset", error, where) from error
            reader.each([step_checks.of_reset(answer, where)[0]], [0])
        # A random action may be one that a mask forbids, so only what comes back is judged here.
        answer = None
        with suppress(Exception):
            answer = env.step(env.action_space.sample())
        if answer is None:
            return
        with trial.noting_faults():
            _, reward, terminated, truncated, info = step_checks.of_step(answer, where)
            with trial.noting_faults():
                step_checks.number("The reward", reward, where)
            for name, value in (("terminated", terminated), ("truncated", truncated)):
                with trial.noting_faults():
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
            action = spaces.action.sample(simulator.num_envs, simulator.action_mask, rng)
            start = time.perf_counter()
            simulator.step(action)
            trial.seconds += time.perf_counter() - start
            trial.timesteps += simulator.num_envs
            if trial.seconds > LONGEST_PLAY:
                break
        trial.episodes, state = list(simulator.finished), simulator.state_dict()
        expected = _what_follows(simulator)
        try:
            with open_simulator(source, spaces, 1, [1]):
                pass
        except SharedEnvError as error:
            trial.faults.append(str(error))
        except LitDRLError as error:
            trial.why_only_one = str(error)
    with closing(make_simulator(source, spaces, 1, [0])) as restored:
        restored.load_state_dict(state)
        trial.can_be_restored = restored.open() and _what_follows(restored) == expected


def _what_follows(simulator: Simulator) -> list[bytes]:
    rng, actions, seen = np.random.default_rng(1), simulator.spaces.action, []
    for _ in range(STEPS_TO_COMPARE):
        step = simulator.step(actions.sample(simulator.num_envs, simulator.action_mask, rng))
        seen.append(step.next_observation.tobytes() + step.score.tobytes() + step.done.tobytes())
    return seen
