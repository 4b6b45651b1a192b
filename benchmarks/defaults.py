"""Defaults, beside Stable-Baselines3's: python -m benchmarks.defaults [ALGORITHM ...]"""

import argparse
from statistics import fmean
from typing import Any

import gymnasium as gym
import numpy as np

import lit_drl
from benchmarks.learning import FINAL_SEED, quiet_trainer
from benchmarks.sheet import Row, add_options, fill, markdown

OURS, PEER = "lit_drl", "stable-baselines3"
EPISODES = 30
CARTPOLE, ACROBOT = "CartPole-v1", "Acrobot-v1"
VALVE, CLIFF, BREAKOUT = "Valve-v0", "CliffWalking-v1", "MinAtar/Breakout-v1"
TASKS = {  # the budget, and the return to end it at
    **{
        (name, env): task
        for env, task in ((CARTPOLE, (50_000, 475)), (ACROBOT, (100_000, -100)))
        for name in ("DQN", "TwinDQN", "C51", "QRDQN", "Rainbow")
    },
    ("PPO", CARTPOLE): (100_000, 475),
    ("PPO", ACROBOT): (100_000, -100),
    ("PPO", "Pendulum-v1"): (150_000, -250),
    ("PPO", "LunarLander-v3"): (500_000, 200),
    **{(name, CARTPOLE): (100_000, 475) for name in ("REINFORCE", "A2C", "NPG", "TRPO")},
    ("A2C", VALVE): (50_000, -0.5),
    ("DQN", CLIFF): (50_000, -20),
    ("DQN", BREAKOUT): (100_000, 5),
}
IN_THE_PEER = ("DQN", "A2C", "PPO")


class Valve(gym.Env):
    """Open a valve to match each of four readings. Half open scores -2.1, and 0 is best."""

    observation_space, action_space = gym.spaces.Box(0, 1, (1,)), gym.spaces.Box(0, 5, (1,))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict]:
        super().reset(seed=seed)
        self.readings = list(self.np_random.random((5, 1), np.float32))
        return self.readings[-1], {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict]:
        error = float(action[0] - (1.25 + 2.5 * self.readings.pop()[0]))
        return self.readings[-1], -(error**2), len(self.readings) == 1, False, {}


gym.register(VALVE, Valve)


def run(library: str, algorithm: str, env: str, seed: int) -> Row:
    train = _ours if library == OURS else _peers
    score = train(algorithm, env, TASKS[algorithm, env][0], seed)
    return {"score": round(score, 2)}


def _ours(algorithm: str, env: str, timesteps: int, seed: int) -> float:
    # Neither validation nor compiling changes what is learnt, but for rounding.
    quicker = {"eval_episodes": 0, "compile": algorithm != "REINFORCE" and env != BREAKOUT}
    if env == BREAKOUT and env not in gym.registry:
        import minatar.gym

        minatar.gym.register_envs()
    model = getattr(lit_drl, algorithm)(env, total_timesteps=timesteps, seed=seed, **quicker)
    lit_drl.tune_process(model, threads=1)
    quiet_trainer().fit(model)
    limit = 200 if env == CLIFF else None  # it has no time limit of its own
    return lit_drl.evaluate(model, EPISODES, FINAL_SEED, max_steps=limit).mean


def _peers(algorithm: str, env: str, timesteps: int, seed: int) -> float:
    import stable_baselines3
    import torch
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.evaluation import evaluate_policy

    torch.set_num_threads(1)
    model = getattr(stable_baselines3, algorithm)("MlpPolicy", env, seed=seed, device="cpu")
    model.learn(timesteps)
    envs = make_vec_env(env, 10, seed=FINAL_SEED)
    return fmean(evaluate_policy(model, envs, EPISODES, return_episode_rewards=True)[0])


def table(rows: list[Row]) -> str:
    lines = []
    for (algorithm, env), (timesteps, goal) in TASKS.items():
        digits = {VALVE: 2, BREAKOUT: 1}.get(env, 0)
        cells = [algorithm, env.partition("-")[0], f"{goal} at {timesteps // 1000}k"]
        for library in (OURS, PEER):
            key = library, algorithm, env
            own = [row for row in rows if (row["library"], row["algorithm"], row["env"]) == key]
            scores = [float(row["score"]) for row in sorted(own, key=lambda r: int(r["seed"]))]
            met = f"{sum(score >= goal for score in scores)} of {len(scores)}" if scores else ""
            cells += [", ".join(f"{score:.{digits}f}" for score in scores), met]
        lines.append([cell.replace("-", "−") for cell in cells])
    header = ["Algorithm", "Env", "Goal", "Ours, by seed", "Met", "Stable-Baselines3", "Met"]
    return markdown(header, lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("algorithms", nargs="*", default=[name for name, _ in TASKS])
    parser.add_argument("--envs", nargs="+", default=[env for _, env in TASKS])
    parser.add_argument("--libraries", nargs="+", choices=(OURS, PEER), default=(OURS, PEER))
    add_options(parser, "runs/defaults.csv", seeds=range(5))
    options = parser.parse_args()
    wanted = [
        {"library": library, "algorithm": algorithm, "env": env, "seed": seed}
        for library in options.libraries
        for algorithm, env in TASKS
        if algorithm in options.algorithms and env in options.envs
        if library == OURS or (algorithm in IN_THE_PEER and env not in (VALVE, CLIFF, BREAKOUT))
        for seed in options.seeds
    ]
    print(table(fill(options.out, run, wanted, options.jobs)))


if __name__ == "__main__":
    main()
