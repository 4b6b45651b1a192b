"""Going online from data: python -m benchmarks.from_data [CASE ...]

Each run is validated 20 times, on the same 20 episodes, and once before it starts.
"""

import argparse
from pathlib import Path
from typing import Any

import lightning as L

import lit_drl
from benchmarks import logs, offline
from benchmarks.learning import TimeToGoal, quiet_trainer
from benchmarks.sheet import Row, add_options, fill, markdown

SOURCE_UPDATES = 4000
FINE_TUNING = {  # the dataset, what learns from it, what goes on online, and its timesteps
    "BC to PPO": ("lunarlander-expert", "BC", "PPO", 50_000),
    "BC to SAC": ("pendulum-medium", "BC", "SAC", 9000),
    "IQL to SAC": ("pendulum-replay", "IQL", "SAC", 6000),
    "CQL to DQN": ("cartpole-expert", "CQL", "DQN", 20_000),
}
MOUNTAINCAR = {"DQN alone": None, "DQN with demonstrations": "mountaincar-expert"}
GOAL, BETWEEN_VALIDATIONS = -120, 2000


class Returns(L.Callback):
    def __init__(self) -> None:
        self.seen: list[float] = []

    def on_validation_end(self, trainer: L.Trainer, pl_module: Any) -> None:
        if not trainer.sanity_checking:
            self.seen.append(float(trainer.callback_metrics["val/return"]))


class StopAtGoal(TimeToGoal):
    def on_validation_end(self, trainer: L.Trainer, pl_module: Any) -> None:
        super().on_validation_end(trainer, pl_module)
        trainer.should_stop |= self.timesteps is not None


def fine_tuned(case: str, seed: int, **arguments: Any) -> list[float]:
    """The validation returns. Nothing is set but `init_from` and the budget."""
    data, first, then, budget = FINE_TUNING[case]
    path = Path(f"runs/sources/{data}-{first}-{seed}.ckpt")
    if not path.exists():
        offline.trained(data, first, seed, total_updates=SOURCE_UPDATES).trainer.save_checkpoint(
            path
        )
    usual = {"init_from": path, "total_timesteps": budget, "seed": seed, "eval_episodes": 20}
    model = getattr(lit_drl, then)(offline.env_of(data), **usual | arguments)
    returns = Returns()
    quiet_trainer(callbacks=[returns]).validate(model, verbose=False)
    quiet_trainer(callbacks=[returns]).fit(model)
    return returns.seen


def timesteps_to_goal(case: str, seed: int, **arguments: Any) -> int | None:
    """With the defaults. Fresh episodes must confirm the validation that reaches it."""
    name = MOUNTAINCAR[case]
    usual = {"demonstrations": name and logs.path_of(name), "seed": seed, "compile": False}
    model = lit_drl.DQN(
        "MountainCar-v0", timesteps_per_epoch=BETWEEN_VALIDATIONS, **usual | arguments
    )
    quiet_trainer(callbacks=[goal := StopAtGoal(GOAL)]).fit(model)
    return goal.timesteps


def run(case: str, seed: int) -> Row:
    if case in MOUNTAINCAR:
        return {"result": timesteps_to_goal(case, seed) or "never"}
    first, *later = fine_tuned(case, seed)
    return {"result": f"{first:.0f} / {min(later):.0f} / {later[-1]:.0f}"}


def table(rows: list[Row]) -> str:
    """Timesteps to the goal, or the first / the lowest / the last return."""
    rows = sorted(rows, key=lambda row: int(row["seed"]))
    cases = [*MOUNTAINCAR, *FINE_TUNING]
    lines = [[case, *(row["result"] for row in rows if row["case"] == case)] for case in cases]
    seeds = dict.fromkeys(f"Seed {row['seed']}" for row in rows)
    return markdown(["Case", *seeds], [line for line in lines if line[1:]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*MOUNTAINCAR, *FINE_TUNING])
    add_options(parser, "runs/from-data.csv", seeds=range(3))
    options = parser.parse_args()
    for name in ("mountaincar-expert", *(data for data, *_ in FINE_TUNING.values())):
        logs.path_of(name)
    wanted = [{"case": case, "seed": seed} for case in options.cases for seed in options.seeds]
    print(table(fill(options.out, run, wanted, options.jobs)))


if __name__ == "__main__":
    main()
