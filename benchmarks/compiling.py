"""What `compile` gains, and what its warm-up costs: python -m benchmarks.compiling"""

import argparse
import os
import tempfile
from dataclasses import replace
from statistics import median

from benchmarks.cases import CASES, PONG, Case
from benchmarks.isolation import Side, spread

_FAST = {"encoder": "fast", "env_kwargs": {"frame_size": 42}, "updates_per_rollout": 1}
_PONG = CASES["pong-dqn"]
_FAST_PONG = replace(
    _PONG,
    name="Pong DQN, fast setting",
    timesteps=1600,
    ours=_PONG.ours | _FAST | {"batch_size": 64},
)


def compare(case: Case, ours: Side, repeats: int) -> str:
    threads = os.cpu_count() if case.env == PONG else 1
    compiled = replace(case, ours=case.ours | {"compile": True})
    pairs = [
        [ours.call("measure", each, threads) for each in (case, compiled)] for _ in range(repeats)
    ]
    warm_ups = [second.warm_up_seconds - first.warm_up_seconds for first, second in pairs]
    gains = [second.rate / first.rate for first, second in pairs]
    return f"| {case.name} | {spread(gains)} | {warm_ups[0]:.0f} s | {median(warm_ups[1:]):.0f} s |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="at least 2")
    repeats = max(2, parser.parse_args().repeats)
    with tempfile.TemporaryDirectory() as empty_cache:
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = empty_cache
        ours = Side("benchmarks.ours")
        print("| Case | Speed with compile (range) | First warm-up | Cached warm-up |")
        print("|---|---|---|---|")
        for case in (CASES["cartpole-ppo"], _FAST_PONG):
            print(compare(case, ours, repeats), flush=True)


if __name__ == "__main__":
    main()
