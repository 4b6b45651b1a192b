"""SBX, in an environment of its own. It reads a pickled case and writes the measurement."""

import os
import pickle
import sys
from contextlib import redirect_stdout

from benchmarks.cases import Case
from benchmarks.isolation import Measurement


def measure(case: Case, threads: int) -> Measurement:
    if hasattr(os, "sched_setaffinity"):  # JAX takes a thread for each core that it may use
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:threads])
    import jax
    import sbx
    from stable_baselines3.common.env_util import make_vec_env

    from benchmarks.peer_clock import learn

    env = make_vec_env(case.env, case.num_envs, seed=0)
    model = getattr(sbx, case.algorithm)("MlpPolicy", env, seed=0, **case.peer)

    def weights() -> list[jax.Array]:
        states = (getattr(model.policy, f"{name}_state", None) for name in ("actor", "vf", "qf"))
        return jax.tree.leaves([state.params for state in states if state is not None])

    parameters = sum(weight.size for weight in weights())
    return learn(model, case, parameters, lambda: jax.block_until_ready(weights()))


if __name__ == "__main__":
    with redirect_stdout(sys.stderr):
        measurement = measure(*pickle.load(sys.stdin.buffer))
    sys.stdout.buffer.write(pickle.dumps(measurement))
