"""How well estimate_return ranks policies: python -m benchmarks.estimates

The data is the battery's log. The policies are rules with other thresholds, and agents that were
trained on that same log, which is the harder case: they may exploit the estimate's own errors.
"""

import argparse
import warnings
from itertools import product
from typing import Any

import numpy as np
from scipy.stats import spearmanr

import lit_drl
from benchmarks import logs, offline
from benchmarks.learning import FINAL_SEED
from benchmarks.sheet import Row, add_options, fill, markdown

DATA, GAMMA, EPISODES = "battery.csv", 0.99, 100
PRICE = logs.BATTERY_COLUMNS.index("price")
RULES = [f"rule {low} {high}" for low, high in product((12, 15, 18, 22), (24, 29, 34))]
AGENTS = [f"{name} {updates}" for name in ("BC", "IQL", "CQL") for updates in (200, 1000, 3000)]


def policy_of(name: str) -> Any:
    kind, *numbers = name.split()
    if kind != "rule":
        return offline.trained(DATA, kind, seed=0, total_updates=int(numbers[0]))
    low, high = map(int, numbers)
    return lambda readings: 2 if readings[PRICE] < low else 0 if readings[PRICE] > high else 1


def run(policy: str) -> Row:
    own = policy_of(policy)
    with warnings.catch_warnings(action="ignore"):
        estimate = lit_drl.estimate_return(own, offline.dataset_of(DATA), GAMMA, seeds=1)
    act = getattr(own, "act", own)

    def from_the_env(observation: Any) -> Any:
        return act([observation[column][0] for column in logs.BATTERY_COLUMNS])

    played = lit_drl.record(from_the_env, offline.env_of(DATA), EPISODES, FINAL_SEED)
    rewards = played.rewards.reshape(EPISODES, -1)
    true = (rewards @ GAMMA ** np.arange(rewards.shape[1])).mean()
    outside = round(estimate.outside_data, 3)
    return {"estimate": round(estimate.mean, 1), "true": round(true, 1), "outside_data": outside}


def table(rows: list[Row]) -> str:
    lines = []
    for title, names in (("All", RULES + AGENTS), ("Rules", RULES), ("Trained on the log", AGENTS)):
        own = [(row["estimate"], row["true"]) for row in rows if row["policy"] in names]
        estimate, true = np.array(own, float).T
        figures = [f"{spearmanr(estimate, true)[0]:.2f}", f"{true.min():.0f} to {true.max():.0f}"]
        lines.append([title, str(len(own)), *figures, f"{np.abs(estimate - true).mean():.0f}"])
    header = ["Policies", "Number", "Rank correlation", "True returns", "Mean absolute error"]
    return markdown(header, lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_options(parser, "runs/estimates.csv", seeds=())
    options = parser.parse_args()
    logs.path_of(DATA)
    print(table(fill(options.out, run, [{"policy": x} for x in RULES + AGENTS], options.jobs)))


if __name__ == "__main__":
    main()
