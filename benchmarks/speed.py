"""Timesteps a second beside Stable-Baselines3: python -m benchmarks.speed [CASE ...]"""

import argparse
import os
from statistics import median

from benchmarks.cases import CASES, Case
from benchmarks.isolation import Measurement, Side, spread
from lit_drl.runs.process import fastest_precision

CONTENDER = 0.7  # a thread count slower than this share of the best is not tried again
HEADER = """\
| Case | Ours /s | Peer /s | Ratio (range) | Target | Limit | Framework | Threads | Peak MB |
|---|---|---|---|---|---|---|---|---|"""


def thread_counts() -> list[int]:
    cores = os.cpu_count() or 1
    return sorted({1, min(4, cores), cores})


def at_best_threads(
    case: Case, sides: tuple[Side, Side], repeats: int
) -> list[tuple[int, list[Measurement]]]:
    """Each side's fastest thread count, by its median, and its measurements there."""
    runs: list[dict[int, list[Measurement]]] = [{n: [] for n in thread_counts()} for _ in sides]
    for _ in range(repeats):
        for side, own in zip(sides, runs, strict=True):
            for threads, measurements in own.items():
                measurements.append(side.call("measure", case, threads))
            best = max(map(median_rate, own.values()))
            for threads in [n for n in own if median_rate(own[n]) < CONTENDER * best]:
                del own[threads]
    return [max(own.items(), key=lambda item: median_rate(item[1])) for own in runs]


def median_rate(measurements: list[Measurement]) -> float:
    return median(measurement.rate for measurement in measurements)


def compare(case: Case, ours: Side, peer: Side, repeats: int) -> str:
    (own_threads, own_runs), (peer_threads, peer_runs) = at_best_threads(
        case, (ours, peer), repeats
    )
    pairs = list(zip(own_runs, peer_runs, strict=True))
    own, other = pairs[0]
    if own.parameters != other.parameters or own.timesteps != other.timesteps:
        raise SystemExit(f"{case.name} is no fair comparison: {own} against {other}")
    ratios = [own.rate / other.rate for own, other in pairs]
    watched = ours.call("measure", case, own_threads, with_stopwatch=True)
    bare_share = watched.bare_seconds / watched.seconds
    cells = [
        case.name,
        *(f"{median_rate(runs):,.0f}" for runs in (own_runs, peer_runs)),
        spread(ratios),
        f"{case.target:g}× {'met' if median(ratios) >= case.target else 'missed'}",
        f"{median(ratios) / bare_share:.2f}×",
        f"{1 - bare_share:.0%}",
        f"{own_threads} / {peer_threads}",
        f"{own.peak_megabytes:,.0f} / {other.peak_megabytes:,.0f}",
    ]
    return f"| {' | '.join(cells)} |"


def rainbow_slowdown(ours: Side, repeats: int) -> str:
    threads = thread_counts()[-1]
    ratios = [
        ours.call("measure_recipe", "paper-pong/dqn", threads, 96).rate
        / ours.call("measure_recipe", "paper-pong/rainbow", threads, 96).rate
        for _ in range(repeats)
    ]
    return f"\nThe paper's DQN over its Rainbow: {spread(ratios)}; target: under 1.8×"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}, rainbow; default: all")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    chosen = options.cases or [*CASES, "rainbow"]
    if unknown := set(chosen) - {*CASES, "rainbow"}:
        parser.error(f"there is no case {unknown.pop()}")
    ours, peer = Side("benchmarks.ours"), Side("benchmarks.peer")
    print(HEADER)
    for case in (CASES[name] for name in chosen if name in CASES):
        if case.precision in ("32-true", fastest_precision("cpu")):
            print(compare(case, ours, peer, options.repeats), flush=True)
        else:
            print(f"| {case.name} | not run: this CPU has no bf16 | | | {case.target:g}× | | | | |")
    if "rainbow" in chosen:
        print(rainbow_slowdown(ours, options.repeats))


if __name__ == "__main__":
    main()
