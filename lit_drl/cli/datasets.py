"""`lit-drl record`, and what `lit-drl check` prints of a dataset."""

import shlex
from collections.abc import Iterator
from pathlib import Path
from textwrap import fill
from typing import TYPE_CHECKING

import numpy as np

from lit_drl.cli.parser import Parser, add_user_code, count, load_policy
from lit_drl.config.yaml_text import parse_yaml
from lit_drl.datasets.messages import counted
from lit_drl.errors import ConfigError

if TYPE_CHECKING:
    from lit_drl.datasets.dataset import OfflineDataset

MOST_LINES = 24  # of the action's dimensions, or choices in one
SAMPLED_BYTES = 2**26  # of observations, for their scales
_LABEL_WIDTH, _PAGE_WIDTH = 14, 100
Rows = Iterator[tuple[str, str]]


def record(flags: list[str]) -> None:
    parser = Parser("record", "Play episodes, and save them as a dataset in Minari's format.")
    parser.add_argument("policy", help="a checkpoint or a run's folder, module:function, or random")
    parser.add_argument("output", type=Path, help="a new folder for the dataset")
    parser.add_argument("--env", help="an id, or module:Id (default: the checkpoint's)")
    parser.add_argument("--env_kwargs", help="as in '{length: 4}'")
    parser.add_argument("--wrappers", help="as in '[FlattenObservation]'")
    parser.add_argument("--episodes", type=count, default=10, help="default: 10")
    parser.add_argument("--seed", type=count, default=0)
    parser.add_argument("--max_steps", type=count, help="cut off an episode here")
    parser.add_argument("--max_set_size", type=count, help="the most items in a Sequence")
    parser.add_argument("--explore", action="store_true", help="a checkpoint acts as in training")
    add_user_code(parser)
    options = parser.read(flags)
    kwargs, wrappers = (
        None if getattr(options, name) is None else parse_yaml(getattr(options, name), f"--{name}")
        for name in ("env_kwargs", "wrappers")
    )
    from lit_drl.datasets.minari_format import require_unused
    from lit_drl.evaluation.record import record as play

    require_unused(options.output)
    policy = load_policy(options.policy, options)
    is_plain = not hasattr(policy, "eval_source")
    if is_plain and options.env is None:
        raise ConfigError(f"{options.policy} needs an env to play in, as in --env CartPole-v1.")
    if is_plain and options.explore:
        raise ConfigError("--explore is for a checkpoint. A function adds its own noise.")
    dataset = play(
        policy,
        options.env,
        options.episodes,
        options.seed,
        deterministic=False if options.explore else None,
        max_steps=options.max_steps,
        env_kwargs=kwargs,
        wrappers=wrappers,
        max_set_size=options.max_set_size,
    )
    dataset.save(options.output)
    print(
        f"Wrote {options.output}: {counted(dataset.num_episodes, 'episode')}, "
        f"{counted(len(dataset), 'step')}, mean return {dataset.returns.mean():.4g}."
    )
    print(f"Look at it with: lit-drl check {shlex.quote(str(options.output))}")


def check_dataset(dataset: "OfflineDataset") -> None:
    from lit_drl.datasets.suspicions import suspicions

    rows = [("Dataset", dataset.name), *_episodes(dataset), *_observations(dataset)]
    rows += _actions(dataset)
    rows += [("Suspicious", each) for each in suspicions(dataset)] or [("Suspicious", "nothing")]
    for label, text in rows:
        first, others = (
            label.ljust(_LABEL_WIDTH),
            " " * (_LABEL_WIDTH if label else _LABEL_WIDTH + 6),
        )
        print(
            fill(
                text,
                _PAGE_WIDTH,
                initial_indent=first,
                subsequent_indent=others,
                break_on_hyphens=False,
            )
        )


def _episodes(dataset: "OfflineDataset") -> Rows:
    lengths = _spread(np.diff(dataset.episode_starts))
    yield (
        "Episodes",
        f"{dataset.num_episodes:,}, with {counted(len(dataset), 'step')}. Lengths: {lengths}",
    )
    ended = np.count_nonzero(dataset.terminated)
    endings = f"{ended:,} terminated, {dataset.num_episodes - ended:,} cut off as by a time limit"
    if open_ended := np.count_nonzero(~dataset.terminated & ~dataset.has_final_observation):
        endings += f". Of those, {open_ended:,} lack a final observation to bootstrap from"
    yield "Endings", endings
    if dataset.has_rewards:
        yield "Returns", _spread(dataset.returns)
        yield "Rewards", _spread(dataset.rewards)
    else:
        yield "Rewards", "none, so only BC can learn from it"


def _observations(dataset: "OfflineDataset") -> Rows:
    from lit_drl.cli.scales import feature_scales

    layout = dataset.spaces.observation
    for part in layout.parts:
        name = f"{part.name}: " if part.name else ""
        kind = f"{sum(part.item.sizes)} values" if part.kind == "categorical" else part.dtype
        yield "Observation", f"{name}{part.kind} {list(part.shape)}, {kind}"
    index, most = np.arange(len(dataset)), max(2, SAMPLED_BYTES // layout.nbytes)
    if len(index) > most:
        index = np.sort(np.random.default_rng(0).choice(index, most, replace=False))
    sampled = f" (from {len(index):,} of the steps)" * (len(index) < len(dataset))
    parts = [part for part in layout.parts if part.has_units]
    scales = feature_scales(layout, [dataset.observations_at(index)]) if parts else ()
    for part, (title, *lines) in zip(parts, scales, strict=True):
        yield "Scale", title + sampled
        columns = dataset.steps.columns.get(("observation", part.path), ())
        for at, line in enumerate(lines):
            yield "", line.replace(f"[{at}]", f"[{at}] {columns[at]}:") if columns else line


def _actions(dataset: "OfflineDataset") -> Rows:
    from lit_drl.datasets.suspicions import action_counts

    layout, masks = dataset.spaces.action, dataset.steps.masks
    source = ", inferred from the data" * ("action" in dataset.steps.inferred)
    yield "Actions", f"{dataset.action_space}{source}"
    lines = [*map(_shares, action_counts(dataset)[:MOST_LINES], layout.low)]
    columns = dataset.decoded_actions().reshape(len(dataset), -1).T
    for at in range(len(lines), min(len(columns), MOST_LINES)):
        at_a_bound = np.mean((columns[at] <= layout.low[at]) | (columns[at] >= layout.high[at]))
        lines.append(f"{_spread(columns[at])}, {at_a_bound:.0%} at a bound")
    names = dataset.steps.columns.get(("action", ()), ())
    for at, (dimension, line) in enumerate(zip(layout.dimension_names, lines, strict=False)):
        yield "", f"  {dimension} {f'{names[at]}: ' if names else ''}{line}"
    if len(layout.low) > MOST_LINES:
        yield "", f"  and {len(layout.low) - MOST_LINES:,} more"
    if masks is not None:
        yield (
            "Masks",
            f"allow {masks.mean() * masks.shape[1]:.3g} of {masks.shape[1]} choices on average",
        )


def _shares(counts: np.ndarray, start: float) -> str:
    shown = np.sort(np.argsort(-counts, kind="stable")[:MOST_LINES])
    shares = [f"{start + at} in {100 * counts[at] / counts.sum():.3g}%" for at in shown]
    return ", ".join(shares) + f", and {len(counts) - len(shown):,} rarer" * (
        len(shown) < len(counts)
    )


def _spread(values: np.ndarray) -> str:
    low, high = values.min(), values.max()
    if low == high:
        return f"always {low:.6g}"
    mean, median = values.mean(dtype=np.float64), np.median(values)
    return f"{low:.6g} to {high:.6g}, mean {mean:.4g}, median {median:.4g}"
