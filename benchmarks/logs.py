"""Records the datasets of benchmarks.offline: python -m benchmarks.logs [NAME ...]"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import lightning as L
import numpy as np

import lit_drl
from benchmarks.learning import quiet_trainer
from lit_drl.examples import battery
from lit_drl.runs.lightning_cli import quieten_lightning

FOLDER = Path("runs/datasets")
SEED = 77  # of the agents that are recorded, and of their episodes
EXPERTS = {"cartpole": "cartpole/ppo", "lunarlander": "lunarlander/ppo"}
EXPERTS["mountaincar"] = "mountaincar/dqn"
# The recipe, the return that stops it, the timesteps between validations, and the steps to record.
HALF_TRAINED = {
    "pendulum": ("pendulum/sac", -800, 200, 20_000),
    "hopper": ("hopper/ppo", 1200, 10_000, 50_000),
}
BATTERY_COLUMNS = ("charge", "load", "price", "time")


class Transcript(gym.Wrapper):
    """Keeps every step, so all that a replay buffer would hold."""

    def __init__(self, env: gym.Env, transcripts: list[list[Any]]) -> None:
        super().__init__(env)
        self.rows: list[Any] = []
        transcripts.append(self.rows)

    def reset(self, **kwargs: Any) -> Any:
        self.observation, info = self.env.reset(**kwargs)
        return self.observation, info

    def step(self, action: Any) -> Any:
        following, reward, terminated, truncated, info = self.env.step(action)
        self.rows.append((self.observation, action, reward, terminated, truncated, following))
        self.observation = following
        return following, reward, terminated, truncated, info


class StopAt(L.Callback):
    def __init__(self, score: float) -> None:
        self.score = score

    def on_validation_end(self, trainer: L.Trainer, pl_module: Any) -> None:
        if trainer.callback_metrics.get("val/return", -np.inf) >= self.score:
            trainer.should_stop = True


def expert(task: str) -> None:
    model = lit_drl.from_recipe(EXPERTS[task], seed=SEED, eval_episodes=0)
    lit_drl.tune_process(model, threads=1)
    quiet_trainer().fit(model)
    lit_drl.record(model, episodes=10, seed=SEED).save(FOLDER / f"{task}-expert")


def half_trained(task: str) -> None:
    """The agent samples its actions in the episodes, as in D4RL's "medium" datasets."""
    (recipe, score, interval, steps), transcripts = HALF_TRAINED[task], []
    model = lit_drl.from_recipe(
        recipe,
        seed=SEED,
        wrappers=[lambda env: Transcript(env, transcripts)],
        eval_wrappers=[],
        eval_deterministic=False,
        eval_episodes=10,
        timesteps_per_epoch=interval,
    )
    lit_drl.tune_process(model, threads=1)
    quiet_trainer(callbacks=[StopAt(score)]).fit(model)
    rows = [row for own in transcripts for row in own]
    *columns, following = map(np.array, zip(*rows, strict=True))
    last_rows = np.cumsum([len(own) for own in transcripts if own]) - 1
    columns[-1][last_rows] = ~columns[-2][last_rows]  # each env's last episode is cut off
    length = np.mean(lit_drl.evaluate(model).lengths)
    episodes = lit_drl.record(model, episodes=round(steps / length), seed=SEED)
    spaces = {name: getattr(episodes, name) for name in ("observation_space", "action_space")}
    replay = lit_drl.OfflineDataset.from_arrays(*columns, next_observations=following, **spaces)
    replay.save(FOLDER / f"{task}-replay")
    episodes.save(FOLDER / f"{task}-medium")


MAKERS: dict[str, Callable[[], None]] = {
    "battery.csv": partial(battery.write_log, FOLDER / "battery.csv"),
    **{f"{task}-expert": partial(expert, task) for task in EXPERTS},
    **{f"{task}-medium": partial(half_trained, task) for task in HALF_TRAINED},
}


def path_of(name: str) -> Path:
    """The dataset is recorded if it is not there yet."""
    FOLDER.mkdir(parents=True, exist_ok=True)
    if not (FOLDER / name).exists():
        MAKERS[name.replace("-replay", "-medium")]()
    return FOLDER / name


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(MAKERS))
    quieten_lightning()
    for name in parser.parse_args().names:
        print(path_of(name), flush=True)
