"""The recipes for several agents: python -m benchmarks.games [RECIPE ...]

`spread/sb3` is Stable-Baselines3's PPO through SuperSuit, with the settings of `spread/ppo`.
Our agents are saved under runs/. With no recipe, it prints the manual's table from
docs/several-agents.csv.
"""

import argparse
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import lightning as L
import numpy as np

import lit_drl
from benchmarks.learning import quiet_trainer
from benchmarks.sheet import Row, add_options, fill, markdown, read_rows
from lit_drl.examples.connect_four import two_move_search

RESULTS = Path(__file__).parent.parent / "docs/several-agents.csv"
GAMES, EPISODES, FINAL_SEED = 1000, 200, 12345
SPREAD, SPREAD_AGENTS, SPREAD_MARK, RECENT = "mpe/simple_spread-v4", 3, -15.0, 200
FIGURES = {
    "lost_first": "lost games, moving first",
    "lost_second": "lost games, moving second",
    "beats_random": "% won against random play",
    "beats_search": "% won against the two-move search",
    "return": "return an agent",
    "steps_to_mark": f"thousand world steps to a training return of {SPREAD_MARK:g}",
    "minutes_to_mark": "minutes to that",
}
_LINES = [(0, 1, 2), (3, 4, 5), (6, 7, 8), (0, 3, 6), (1, 4, 7), (2, 5, 8), (0, 4, 8), (2, 4, 6)]


def cpu_minutes() -> float:
    """With that of the compiler's processes."""
    return sum(os.times()[:4]) / 60


def lost_games(act: Callable[[Any], int], moves_first: bool) -> int:
    """Of all the games of tic-tac-toe that any opponent can play against this policy."""

    @cache
    def count(board: tuple[int, ...], mover: int) -> int:  # the policy's marks are 1
        if any(all(board[cell] == -mover for cell in line) for line in _LINES):
            return int(mover == 1)
        moves = [cell for cell in range(9) if not board[cell]]
        if moves and mover == 1:
            cells = np.reshape(board, (3, 3))
            planes = np.stack([cells == 1, cells == -1], -1).astype(np.int8)
            moves = [act({"observation": planes, "action_mask": (cells == 0).ravel()})]
        return sum(count((*board[:at], mover, *board[at + 1 :]), -mover) for at in moves)

    return count((0,) * 9, 1 if moves_first else -1)


class Mark:
    """When the mean of the latest training episodes first reached SPREAD_MARK."""

    def __init__(self) -> None:
        self.start, self.returns, self.row = cpu_minutes(), [], {}

    def add(self, returns: list[float], timesteps: int) -> None:
        self.returns += returns
        is_reached = len(self.returns) >= RECENT and np.mean(self.returns[-RECENT:]) >= SPREAD_MARK
        if is_reached and not self.row:
            self.row = {
                "steps_to_mark": round(timesteps / SPREAD_AGENTS / 1000),
                "minutes_to_mark": round(cpu_minutes() - self.start, 1),
            }


class FeedMark(L.Callback):
    def __init__(self, mark: Mark) -> None:
        self.mark, self.seen = mark, 0

    def on_train_batch_start(self, trainer: L.Trainer, module: Any, *_: Any) -> None:
        finished = module.loader.simulator.finished[self.seen :]
        timesteps = module.timesteps + module.loader.timesteps_collected
        self.mark.add([episode.score for episode in finished], timesteps)

    def on_train_batch_end(self, trainer: L.Trainer, module: Any, *_: Any) -> None:
        self.seen = len(module.loader.simulator.finished)


def run(recipe: str, seed: int, **overrides: Any) -> Row:
    mark, task = Mark(), recipe.partition("/")[0]
    if recipe == "spread/sb3":
        act, timesteps = _train_peer(seed, mark)
    else:
        model = lit_drl.from_recipe(recipe, seed=seed, **overrides)
        lit_drl.tune_process(model, threads=1)
        quiet_trainer(callbacks=[FeedMark(mark)] if task == "spread" else []).fit(model)
        model.trainer.save_checkpoint(f"runs/{recipe}-{seed}.ckpt", weights_only=True)
        act, timesteps = model.act, model.timesteps
    row = {"timesteps": timesteps, "minutes": round(cpu_minutes() - mark.start, 1)}
    row |= dict.fromkeys(FIGURES, "")
    if task == "tictactoe":
        row |= {"lost_first": lost_games(act, True), "lost_second": lost_games(act, False)}
        row["beats_random"] = _percent_won(model, "random")
    elif task == "connectfour":
        row["beats_random"] = _percent_won(model, "random")
        row["beats_search"] = _percent_won(model, two_move_search)
    else:
        played = lit_drl.evaluate(act, EPISODES, FINAL_SEED, env=SPREAD)
        row |= mark.row | {"return": round(played.mean, 1)}
    return row


def _percent_won(model: Any, other: Any) -> float:
    return round(100 * lit_drl.match(model, other, games=GAMES, seed=FINAL_SEED).wins / GAMES, 1)


def _train_peer(seed: int, mark: Mark) -> tuple[Callable[[Any], Any], int]:
    import supersuit
    import torch
    from mpe2 import simple_spread_v4
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

    ours = lit_drl.from_recipe("spread/ppo")
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    np.random.seed(seed)  # SuperSuit's vector env has no seed(), so PPO cannot be given one
    envs = supersuit.pettingzoo_env_to_vec_env_v1(simple_spread_v4.parallel_env())
    envs = supersuit.concat_vec_envs_v1(envs, ours.num_envs, base_class="stable_baselines3")
    envs.venv.reset(seed=seed)
    envs = VecNormalize(VecMonitor(envs), norm_obs=ours.normalize_observations, gamma=ours.gamma)
    activation = {"relu": torch.nn.ReLU, "tanh": torch.nn.Tanh}[ours.activation]
    peer = PPO(
        "MlpPolicy",
        envs,
        learning_rate=lambda left: ours.lr(round((1 - left) * ours.total_timesteps)),
        n_steps=ours.rollout_length,
        batch_size=ours.batch_size,
        n_epochs=ours.update_epochs,
        gamma=ours.gamma,
        gae_lambda=ours.gae_lambda,
        ent_coef=ours.entropy_coef(0),
        policy_kwargs={"net_arch": list(ours.hidden_sizes), "activation_fn": activation},
        device="cpu",
    )

    def feed(local: dict[str, Any], _: Any) -> bool:
        returns = [info["episode"]["r"] for info in local["infos"] if "episode" in info]
        if returns:
            mark.add(np.reshape(returns, (-1, SPREAD_AGENTS)).mean(1).tolist(), peer.num_timesteps)
        return True

    def act(observation: Any) -> Any:
        return peer.predict(envs.normalize_obs(observation), deterministic=True)[0]

    return act, peer.learn(ours.total_timesteps, feed).num_timesteps


def table(rows: list[Row]) -> str:
    lines = []
    for recipe in dict.fromkeys(row["recipe"] for row in rows):
        own = sorted((row for row in rows if row["recipe"] == recipe), key=lambda x: int(x["seed"]))
        lead = [f"`{recipe}`", f"{round(int(own[0]['timesteps']) / 1000):,}k"]
        lead.append(", ".join(row["minutes"] for row in own))
        for key, label in FIGURES.items():
            if any(row[key] for row in own):
                figures = ", ".join(row[key] or "never" for row in own)
                lines.append([*lead, label.replace("-1", "−1"), figures.replace("-", "−")])
                lead = [""] * len(lead)
    return markdown(["Recipe", "Timesteps", "CPU minutes", "Figure", "By seed"], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recipes", nargs="*")
    add_options(parser, "runs/several-agents.csv", range(1, 4))
    options = parser.parse_args()
    wanted = [{"recipe": name, "seed": seed} for name in options.recipes for seed in options.seeds]
    print(table(fill(options.out, run, wanted, options.jobs) if wanted else read_rows(RESULTS)))


if __name__ == "__main__":
    main()
