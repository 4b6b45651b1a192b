"""Timesteps a second beside Stable-Baselines3 and SBX: python -m benchmarks.speed [CASE ...]"""

import argparse
import os
import tempfile
from dataclasses import dataclass, replace
from statistics import median

from benchmarks.cases import CASES, PONG, Case
from benchmarks.isolation import SBX_PYTHON, Measurement, OtherEnvironment, Side, spread
from lit_drl.runs.process import fastest_precision

CONTENDER = 0.8  # a thread count slower than this share of the best is not tried again
THREAD_COUNTS = sorted({1, min(4, os.cpu_count() or 1), os.cpu_count() or 1})
NOTES: list[str] = []
SMALL_HEADER = """
| Case | SB3 /s | SBX /s | Eager /s | Compiled /s | Eager over SB3 | Compiled over SB3 \
| Compiled over SBX | Warm-up: cold, cached, SBX |
|---|---|---|---|---|---|---|---|---|"""
PONG_HEADER = """
| Case | SB3 /s | Ours /s | Ours over SB3 | Framework | Threads | Peak MB |
|---|---|---|---|---|---|---|"""


@dataclass
class Entrant:
    """One side of a comparison, with its measurements at each thread count that is still tried."""

    side: Side | OtherEnvironment
    case: Case
    by_threads: dict[int, list[Measurement]]

    def run(self) -> None:
        for threads, runs in self.by_threads.items():
            runs.append(self.side.call("measure", self.case, threads))
        slow = [n for n, runs in self.by_threads.items() if rate(runs) < CONTENDER * self.rate]
        for threads in slow:
            del self.by_threads[threads]

    @property
    def threads(self) -> int:
        return max(self.by_threads, key=lambda threads: rate(self.by_threads[threads]))

    @property
    def runs(self) -> list[Measurement]:
        return self.by_threads[self.threads]

    @property
    def rate(self) -> float:
        return rate(self.runs)

    def over(self, other: "Entrant") -> str:
        own, theirs = self.runs[0], other.runs[0]
        if own.parameters != theirs.parameters or own.timesteps != theirs.timesteps:
            raise SystemExit(f"{self.case.name} is no fair comparison: {own} against {theirs}")
        return spread([a.rate / b.rate for a, b in zip(self.runs, other.runs, strict=True)])


def rate(runs: list[Measurement]) -> float:
    return median(run.rate for run in runs)


def enter(side: Side | OtherEnvironment, case: Case, threads: list[int]) -> Entrant:
    return Entrant(side, case, {count: [] for count in threads})


def race(entrants: list[Entrant], repeats: int) -> None:
    for _ in range(repeats):
        for entrant in entrants:
            entrant.run()


def compare_small(case: Case, ours: Side, peer: Side, repeats: int) -> list[str]:
    eager, compiled = (enter(ours, case.compiled(flag), THREAD_COUNTS) for flag in (False, True))
    on_one_thread = compiled.by_threads[1]  # whose first run alone finds the cache empty
    sb3, sbx = enter(peer, case, THREAD_COUNTS), None
    if case.has_memory:  # which is never compiled
        race([eager, sb3], repeats)
        return [f"{sb3.rate:,.0f}", "", f"{eager.rate:,.0f}", "", eager.over(sb3), "", "", ""]
    if case.is_in_sbx and SBX_PYTHON.exists():
        sbx = enter(OtherEnvironment(str(SBX_PYTHON), "benchmarks.sbx_peer"), case, THREAD_COUNTS)
    with tempfile.TemporaryDirectory() as empty_cache:
        compiled.case = replace(compiled.case, compile_cache=empty_cache)
        race([eager, compiled, sb3, *filter(None, [sbx])], repeats)
    if case is CASES["halfcheetah-sac"]:
        over_products = 1 / rate(on_one_thread) / ours.call("seconds_in_products", case)
        NOTES.append(f"Compiled {case.name}, over its matrix products alone: {over_products:.2f}×")
    warm_ups = [
        on_one_thread[0].warm_up_seconds,
        median(run.warm_up_seconds for run in compiled.runs[1:]),
        *([median(r.warm_up_seconds for r in sbx.runs)] if sbx else []),
    ]
    return [
        *(f"{each.rate:,.0f}" if each else "" for each in (sb3, sbx, eager, compiled)),
        eager.over(sb3),
        compiled.over(sb3),
        compiled.over(sbx) if sbx else "",
        ", ".join(f"{seconds:.0f} s" for seconds in warm_ups),
    ]


def compare_pong(case: Case, ours: Side, peer: Side, repeats: int) -> list[str]:
    if case.precision not in ("32-true", fastest_precision("cpu")):
        return ["not run: this CPU has no bf16"]
    own, sb3 = (enter(side, case, THREAD_COUNTS) for side in (ours, peer))
    race([own, sb3], repeats)
    watched = ours.call("measure", case, own.threads, with_stopwatch=True)
    return [
        *(f"{each.rate:,.0f}" for each in (sb3, own)),
        own.over(sb3),
        f"{1 - watched.bare_seconds / watched.seconds:.0%}",
        f"{sb3.threads} / {own.threads}",
        f"{sb3.runs[0].peak_megabytes:,.0f} / {own.runs[0].peak_megabytes:,.0f}",
    ]


def rainbow_slowdown(ours: Side, repeats: int) -> str:
    ratios = [
        ours.call("measure_recipe", "paper-pong/dqn", THREAD_COUNTS[-1], 96).rate
        / ours.call("measure_recipe", "paper-pong/rainbow", THREAD_COUNTS[-1], 96).rate
        for _ in range(repeats)
    ]
    return f"The paper's DQN over its Rainbow: {spread(ratios)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}, rainbow; default: all")
    parser.add_argument("--repeats", type=int, default=5, help="at least 2")
    options = parser.parse_args()
    chosen, repeats = options.cases or [*CASES, "rainbow"], max(2, options.repeats)
    if unknown := set(chosen) - {*CASES, "rainbow"}:
        parser.error(f"there is no case {unknown.pop()}")
    if not SBX_PYTHON.exists():
        print("SBX is left out. `make bench` installs it.")
    ours, peer = Side("benchmarks.ours"), Side("benchmarks.peer")
    cases = [CASES[name] for name in chosen if name in CASES]
    for header, compare, is_pong in (
        (SMALL_HEADER, compare_small, False),
        (PONG_HEADER, compare_pong, True),
    ):
        for index, case in enumerate(case for case in cases if (case.env == PONG) == is_pong):
            if not index:
                print(header)
            print(f"| {case.name} | {' | '.join(compare(case, ours, peer, repeats))} |", flush=True)
    if "rainbow" in chosen:
        NOTES.append(rainbow_slowdown(ours, repeats))
    print("", *NOTES, sep="\n")


if __name__ == "__main__":
    main()
