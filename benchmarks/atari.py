"""`atari/fast` on six games, beside DrQ(ε): python -m benchmarks.atari [GAME ...]"""

import argparse
import time
from statistics import fmean, median

import lit_drl
from benchmarks.learning import FINAL_SEED, SEEDS, quiet_trainer
from benchmarks.sheet import Row, add_options, fill, markdown

RECIPE, FINAL_GAMES = "atari/fast", 20
WHOLE_GAME = 27_000  # steps; the recipe cuts its validations shorter
PUBLISHED = {  # a random player's score, a human's, and DrQ(ε)'s at 100,000 timesteps
    "Pong": (-20.7, 14.6, -9.1),
    "Boxing": (0.1, 12.1, 9.0),
    "Breakout": (1.7, 30.5, 19.8),
    "Freeway": (0.0, 29.6, 20.3),
    "Qbert": (163.9, 13455.0, None),
    "Seaquest": (68.4, 42054.7, None),
}


def run(game: str, seed: int) -> Row:
    start = time.perf_counter()
    model = lit_drl.from_recipe(RECIPE, env=f"{game}NoFrameskip-v4", seed=seed)
    lit_drl.tune_process(model, threads=1)
    quiet_trainer().fit(model)
    minutes = (time.perf_counter() - start) / 60
    # With training's last ε, since a greedy agent may never press fire after a lost life.
    final = lit_drl.evaluate(
        model,
        FINAL_GAMES,
        FINAL_SEED + FINAL_GAMES * seed,
        deterministic=False,
        max_steps=WHOLE_GAME,
    )
    return {"score": round(final.mean, 2), "minutes": round(minutes, 2)}


def table(rows: list[Row]) -> str:
    lines = []
    for game, (random, human, peer) in PUBLISHED.items():
        own = sorted((row for row in rows if row["game"] == game), key=lambda r: int(r["seed"]))
        if own:
            scores = [float(row["score"]) for row in own]
            minutes, mean = median(float(row["minutes"]) for row in own), fmean(scores)
            ours = [f"{minutes:.0f}", ", ".join(map(_cell, scores)), _cell(mean)]
            beside = ["", ""] if peer is None else [_cell(peer), "yes" if mean > peer else "no"]
            lines.append([game, *ours, _cell(random), _cell(human), *beside])
    header = ["Game", "Minutes", "By seed", "Mean", "Random", "Human", "DrQ(ε)", "Passed"]
    return markdown(header, lines)


def _cell(score: float) -> str:
    return f"{score:.{1 if abs(score) < 100 else 0}f}".replace("-", "−")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("games", nargs="*", default=list(PUBLISHED))
    add_options(parser, "runs/atari.csv", SEEDS)
    options = parser.parse_args()
    wanted = [{"game": game, "seed": seed} for seed in options.seeds for game in options.games]
    print(table(fill(options.out, run, wanted, options.jobs)))


if __name__ == "__main__":
    main()
