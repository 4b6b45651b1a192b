"""The report's figures."""

import math
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, MaxNLocator

from lit_drl.studies.results import Curve, RunResult, VariantResult
from lit_drl.studies.statistics import bootstrap_interval, interquartile_mean

MOST_IN_ONE_PANEL = 6
POINTS = 50
WIDEST_LINEAR_SPREAD = 10  # past this ratio of lengths, a linear axis would hide the short curves
_DASHES = ("--", ":", "-.", (0, (10, 3)), (0, (5, 2, 1, 2, 1, 2)))
GetCurve = Callable[[RunResult], Curve]


def curves(
    variants: list[VariantResult],
    get: GetCurve,
    x_label: str,
    y_label: str,
    *,
    same_scale: bool = True,
    baselines: Sequence[VariantResult] = (),
) -> Figure:
    """Interquartile means, in bands from the worst seed to the best.

    Many variants get a panel each, over the others in grey. Curves without the `same_scale`,
    such as different losses, always get a panel each. A baseline is a horizontal line.
    """
    bands = [_band([get(run) for run in variant.runs]) for variant in variants]
    if same_scale and len(variants) <= MOST_IN_ONE_PANEL:
        figure = Figure(figsize=(9, 4), layout="constrained")
        axes = figure.subplots()
        lines = [_draw(axes, band, colormaps["tab10"](i)) for i, band in enumerate(bands)]
        labels = [_text(variant.name, 28) for variant in variants]
    else:
        lines, labels = [], []
        columns = min(len(variants), 5 if len(variants) > 9 else 3)
        rows = math.ceil(len(variants) / columns)
        figure = Figure(figsize=(min(11, 4.5 * columns), 0.6 + 2 * rows), layout="constrained")
        grid = figure.subplots(rows, columns, sharey=same_scale, squeeze=False).ravel()
        for axes, variant, band in zip(grid, variants, bands, strict=False):
            for x, middle, _, _ in bands if same_scale else ():
                axes.plot(x, middle, color="0.88", linewidth=0.7, zorder=0)
            _draw(axes, band, colormaps["tab10"](0))
            axes.set_title(_text(variant.name, 24), fontsize=9)
        for axes in grid[len(variants) :]:
            axes.remove()
    for index, baseline in enumerate(baselines):
        level, style = float(interquartile_mean(baseline.scores)), _baseline_style(index)
        drawn = [axes.axhline(level, **style) for axes in figure.axes]
        lines.append(drawn[0])
        labels.append(_text(baseline.label, 28))
    if lines:
        figure.legend(lines, labels, loc="outside right upper", frameon=False)
    lengths = [x[-1] for x, *_ in bands]
    if same_scale and max(lengths) > WIDEST_LINEAR_SPREAD * min(lengths):
        x_label += " (logarithmic)"
        for axes in figure.axes:
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter("{x:g}")
    figure.supxlabel(x_label, fontsize=10)
    figure.supylabel(y_label, fontsize=10)
    return figure


def scores(variants: list[VariantResult]) -> Figure:
    figure = Figure(figsize=(9, 1 + 0.32 * len(variants)), layout="constrained")
    axes = figure.subplots()
    for row, variant in enumerate(variants):
        values = variant.scores
        axes.plot(
            bootstrap_interval(values),
            [row, row],
            linewidth=8,
            color="#aec7e8",
            solid_capstyle="butt",
        )
        axes.plot(values, [row] * len(values), ".", color="0.35")
        axes.plot(
            interquartile_mean(values), row, "|", markersize=14, markeredgewidth=2, color="C0"
        )
    for index, baseline in enumerate(each for each in variants if each.is_baseline):
        axes.axvline(float(interquartile_mean(baseline.scores)), **_baseline_style(index))
    axes.set_yticks(range(len(variants)), [_text(variant.label, 60) for variant in variants])
    axes.set_ylim(len(variants) - 0.5, -0.5)
    axes.set_xlabel("Final return: each seed, the interquartile mean, and its 95% interval")
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def _baseline_style(index: int) -> dict[str, Any]:
    dashes = _DASHES[index % len(_DASHES)]
    return {"color": "0.2", "linewidth": 1, "linestyle": dashes}


def _band(runs: list[Curve]) -> tuple[np.ndarray, ...]:
    """Smooths each run by its means in equal bins, up to the end of the shortest run."""
    edges = np.linspace(0, min(x[-1] for x, _ in runs), POINTS + 1)
    smoothed = []
    for x, y in runs:
        bins = np.searchsorted(edges, x)
        means = [(x[bins == b].mean(), y[bins == b].mean()) for b in np.unique(bins)]
        smoothed.append(np.transpose(means))
    grid = np.linspace(min(max(x[0] for x, _ in runs), edges[-1]), edges[-1], POINTS)
    values = np.stack([np.interp(grid, x, y) for x, y in smoothed], -1)
    return grid, interquartile_mean(values), values.min(-1), values.max(-1)


def _draw(axes: Axes, band: tuple[np.ndarray, ...], colour: tuple[float, ...]) -> Line2D:
    x, middle, low, high = band
    axes.fill_between(x, low, high, color=colour, alpha=0.18, linewidth=0)
    axes.xaxis.set_major_formatter(EngFormatter(sep="") if x[-1] >= 1000 else "{x:g}")
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    return axes.plot(x, middle, color=colour, marker="o" if x[0] == x[-1] else "")[0]


def _text(name: str, width: int) -> str:
    """Wrapped, and escaped so that matplotlib does not read it as mathtext."""
    return textwrap.fill(name, width, max_lines=3).replace("$", r"\$")
