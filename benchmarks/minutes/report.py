"""The table and the plot of the stored runs."""

import math
from statistics import geometric_mean, median

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from benchmarks.minutes.tasks import CAP_MINUTES, LIBRARIES, OURS, SB3, SBX, TASKS
from benchmarks.sheet import Row, markdown

COLOURS = {OURS: "#0072b2", SB3: "#e69f00", SBX: "#009e73"}
Minutes = dict[str, dict[str, list[float]]]


def by_task(rows: list[Row]) -> Minutes:
    """Each library's minutes, by seed. They are infinite where the goal was not reached."""
    minutes: Minutes = {env: {library: [] for library in LIBRARIES} for env in TASKS}
    for row in sorted(rows, key=lambda row: int(row["seed"])):
        own = float(row["minutes"]) if row["reached_at"] else math.inf
        minutes[row["env"]][row["library"]].append(own)
    return {env: each for env, each in minutes.items() if all(each.values())}


def lead(minutes: dict[str, list[float]], peer: str) -> float:
    """The peer's median over ours. A run that did not reach the goal counts as the cap."""
    theirs, ours = (min(median(minutes[each]), CAP_MINUTES) for each in (peer, OURS))
    return theirs / ours


def table(rows: list[Row]) -> str:
    tasks, lines = by_task(rows), []
    for env, minutes in tasks.items():
        goal = f"{TASKS[env].goal:,}".replace("-", "−")
        times = [", ".join(map(_cell, minutes[library])) for library in LIBRARIES]
        lines.append([_name(env), goal, *times, *(_lead([minutes], peer) for peer in (SB3, SBX))])
    if tasks:
        leads = [_lead(list(tasks.values()), peer) for peer in (SB3, SBX)]
        lines.append(["Geometric mean", "", "", "", "", *leads])
    return markdown(["Task", "Goal", *LIBRARIES, "Lead over SB3", "Lead over SBX"], lines)


def _lead(tasks: list[dict[str, list[float]]], peer: str) -> str:
    theirs, ours = (any(math.isinf(median(x[each])) for x in tasks) for each in (peer, OURS))
    if theirs and ours:
        return "unknown"
    bound = "over " * theirs + "under " * ours
    return f"{bound}{geometric_mean(lead(minutes, peer) for minutes in tasks):.2f}×"


def _cell(minutes: float) -> str:
    return "no" if math.isinf(minutes) else f"{minutes:.2f}"


def _name(env: str) -> str:
    return env.partition("-")[0]


def plot(rows: list[Row]) -> Figure:
    tasks, beyond = by_task(rows), 1.6 * CAP_MINUTES
    figure = Figure(figsize=(8, 1.1 + 0.55 * len(tasks)), layout="constrained")
    axes = figure.subplots()
    for place, minutes in enumerate(tasks.values()):
        axes.axhspan(place - 0.5, place + 0.5, color="black", alpha=0.04 * (place % 2), lw=0)
        for offset, library in zip((-0.27, 0, 0.27), LIBRARIES, strict=True):
            times, height = [min(x, beyond) for x in minutes[library]], place + offset
            style = {"color": COLOURS[library], "linestyle": ""}
            axes.plot(times, [height] * len(times), marker="|", **style)
            axes.plot(median(times), height, marker="o", label=None if place else library, **style)
    axes.axvline(CAP_MINUTES, color="grey", linewidth=0.8, linestyle="--")
    axes.set(xscale="log", xlim=(0.1, 1.3 * beyond), ylim=(len(tasks) - 0.5, -0.5))
    ticks = [0.1, 0.25, 0.5, 1, 2, 5, CAP_MINUTES]
    axes.set_xticks([*ticks, beyond], [*map("{:g}".format, ticks), "not\nreached"])
    axes.xaxis.set_minor_locator(NullLocator())
    names = [f"{_name(env)}, {TASKS[env].goal:,}".replace("-", "−") for env in tasks]
    axes.set_yticks(range(len(tasks)), names)
    axes.set_xlabel("Minutes to the score on one core. A dot is the median, and a tick is a seed")
    figure.legend(loc="outside upper center", ncols=len(LIBRARIES), frameon=False)
    return figure
