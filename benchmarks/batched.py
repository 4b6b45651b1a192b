"""PPO on 4,096 copies of a torch env, beside rsl_rl's: python -m benchmarks.batched [CASE ...]

Both sides have the same network, rollouts, minibatches and epochs, and one thread. Both normalise
observations, and adapt the learning rate to the KL. The clock is the CPU time.
"""

import argparse
import contextlib
import io
import time
import warnings
from collections.abc import Callable
from itertools import pairwise
from statistics import median
from typing import Any

import lightning as L
import torch

import lit_drl
from benchmarks.isolation import spread
from benchmarks.learning import quiet_trainer
from benchmarks.pendulums import Pendulums
from benchmarks.sheet import markdown
from lit_drl.runs.lightning_cli import quieten_lightning

NUM_ENVS, STEPS, EPOCHS, MINIBATCHES = 4096, 24, 5, 4
ROLLOUT = NUM_ENVS * STEPS
# Pendulums in an env, hidden layers, and iterations that are timed after one that is not.
CASES = {"small": (1, [64, 64], 4), "legged": (12, [512, 256, 128], 1)}


class Stopwatch:
    """Adds up the time that the functions which it wraps take."""

    def __init__(self) -> None:
        self.seconds = 0.0

    def wrap(self, owner: Any, name: str) -> None:
        function: Callable[..., Any] = getattr(owner, name)

        def timed(*arguments: Any, **options: Any) -> Any:
            start = time.process_time()
            result = function(*arguments, **options)
            self.seconds += time.process_time() - start
            return result

        setattr(owner, name, timed)


class Laps(L.Callback):
    """The clock after each iteration, and the part of it spent in the env and the networks."""

    def __init__(self, inside: Stopwatch) -> None:
        self.inside, self.laps = inside, []

    def on_train_batch_end(self, *_: Any) -> None:
        self.laps.append((time.process_time(), self.inside.seconds))


def ours(case: str, compile: bool) -> tuple[float, float, int]:
    """Seconds an iteration, the share of them outside the env and the networks, and the weights."""
    pendulums, hidden_sizes, iterations = CASES[case]
    env, inside, budget = Pendulums(NUM_ENVS, pendulums), Stopwatch(), (iterations + 1) * ROLLOUT
    model = lit_drl.PPO(
        env,
        hidden_sizes=hidden_sizes,
        activation="relu",
        rollout_length=STEPS,
        batch_size=ROLLOUT // MINIBATCHES,
        update_epochs=EPOCHS,
        entropy_coef=0.01,
        total_timesteps=budget,
        timesteps_per_epoch=budget,
        eval_episodes=0,
        compile=compile,
        seed=0,
    )
    inside.wrap(env, "step")
    inside.wrap(model.learner, "step")
    for name in ("explore", "estimate_values", "_kl"):
        inside.wrap(model, name)
    lit_drl.tune_process(model, threads=1)
    quiet_trainer(callbacks=[clock := Laps(inside)]).fit(model)
    (start, inside_before), *_, (end, inside_after) = clock.laps
    outside = 1 - (inside_after - inside_before) / (end - start)
    seconds = median(after[0] - before[0] for before, after in pairwise(clock.laps))
    return seconds, outside, sum(weight.numel() for weight in model.parameters())


def theirs(case: str) -> tuple[float, int]:
    from rsl_rl.runners import OnPolicyRunner

    pendulums, hidden_sizes, iterations = CASES[case]
    network = {"class_name": "MLPModel", "hidden_dims": hidden_sizes, "activation": "relu"}
    network["obs_normalization"] = True
    config = {
        "num_steps_per_env": STEPS,
        "obs_groups": {"actor": ["policy"], "critic": ["policy"]},
        "actor": network | {"distribution_cfg": {"class_name": "GaussianDistribution"}},
        "critic": network,
        "algorithm": {
            "class_name": "PPO",
            "num_learning_epochs": EPOCHS,
            "num_mini_batches": MINIBATCHES,
            "use_clipped_value_loss": False,
        },
    }
    laps: list[float] = []
    with contextlib.redirect_stdout(io.StringIO()):
        runner = OnPolicyRunner(Pendulums(NUM_ENVS, pendulums), config)
        runner.iteration_callbacks.append(lambda *_: laps.append(time.process_time()))
        runner.learn(iterations + 1, init_at_random_ep_len=True)
    weights = [*runner.alg.actor.parameters(), *runner.alg.critic.parameters()]
    return median(b - a for a, b in pairwise(laps)), sum(weight.numel() for weight in weights)


def compare(case: str, repeats: int) -> list[list[str]]:
    runs = [(ours(case, False), ours(case, True), theirs(case)) for _ in range(repeats)]
    *own, peer = zip(*runs, strict=True)
    if len({side[0][-1] for side in (*own, peer)}) > 1:
        raise SystemExit(f"{case} is no fair comparison: {runs[0]}")
    return [
        [
            f"{CASES[case][1]}, {label}",
            *(f"{ROLLOUT / median(run[0] for run in each):,.0f}" for each in (peer, side)),
            spread([other[0] / run[0] for run, other in zip(side, peer, strict=True)]),
            f"{median(run[1] for run in side):.1%}",
        ]
        for label, side in zip(("eager", "compiled"), own, strict=True)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    quieten_lightning()
    warnings.simplefilter("ignore", UserWarning)  # that so short a fit learns nothing
    torch.set_num_threads(1)
    header = ["Hidden layers", "rsl_rl /s", "Ours /s", "Ours over rsl_rl", "Ours outside"]
    print(markdown(header, [x for case in options.cases for x in compare(case, options.repeats)]))


if __name__ == "__main__":
    main()
