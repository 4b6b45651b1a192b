"""From a table and the names of its columns, to `Steps` that are yet to be validated."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces

from lit_drl.datasets.continuity import unmarked_jumps
from lit_drl.datasets.mapping import chunks
from lit_drl.datasets.messages import KeyPath, Locate
from lit_drl.datasets.steps import Steps
from lit_drl.datasets.tables import names
from lit_drl.datasets.tables.arguments import TableArguments
from lit_drl.datasets.tables.endings import Endings, find_endings, marked
from lit_drl.datasets.tables.log import Log, read_log
from lit_drl.datasets.tables.order import sort_rows
from lit_drl.datasets.tables.sources import open_table
from lit_drl.errors import ConfigError

_ROLES = {
    "observations": "observation",
    "actions": "action",
    "rewards": "reward",
    "masks": "action_mask",
}


def read_table(source: Any, given: TableArguments) -> tuple[Steps, str, Locate]:
    """The steps, the table's name, and where in the table each value is."""
    wanted = [name for own in given.roles.values() for name in own]
    log = read_log(open_table(source, wanted, given.encoding), given)
    sort_rows(log, marked(log, "terminated") | marked(log, "truncated"))
    endings = find_endings(log, given)
    log.episodes = None
    if given.next_observation is not None:
        endings.ends[:] |= _jumps(log, endings)
    steps, rows, last_rows = _steps(log, endings, given)
    steps = replace(
        steps, observation_space=given.observation_space, action_space=_action_space(log, given)
    )
    if steps.action_space is None:
        parts = {path: _whole_if_possible(x) for path, x in steps.action_parts.items()}
        steps = replace(steps, action_parts=parts)
    table, labels = log.table, log.labels

    def locate(field: str, path: KeyPath, row: int, entry: int | None) -> str:
        is_final, role = field.startswith("final_"), _ROLES[field.removeprefix("final_")]
        if is_final and role == "observation" and given.next_observation is not None:
            role = "next_observation"
        if (role, path) not in labels:  # masks that are a part of the observation
            role, path, entry = "action", next(iter(log.parts("action"))), 0
        return table.place((last_rows if is_final else rows)[row], labels[role, path][entry or 0])

    return steps, table.name, locate


def unnamed_columns(source: Any, encoding: str | None) -> ConfigError:
    table = open_table(source, encoding=encoding)
    path = source if isinstance(source, str | os.PathLike) else "log.csv"
    return ConfigError(
        f"{table.name} has the columns {names.listed(table.header)}. Say which is which, as "
        f"arguments of OfflineDataset.from_table, or in YAML: {{table: {path}, "
        "observation: [A, B], action: C, reward: D, episode: E, time: F, terminated: G}. Only "
        "observation and action are required."
    )


def _steps(
    log: Log, endings: Endings, given: TableArguments
) -> tuple[Steps, np.ndarray, np.ndarray]:
    """With the table's row for each step, and for each episode's end."""
    is_step = ~(endings.is_final | endings.is_dropped)
    last = np.flatnonzero(endings.ends)
    others = np.searchsorted(np.flatnonzero(~is_step), last, "right")
    lengths = np.diff(last + 1 - others, prepend=0)
    last, lengths = last[lengths > 0], lengths[lengths > 0]
    if not len(last):
        raise ConfigError(f"{log.table.name} has no whole step.")
    following, masks = log.parts("next_observation"), log.values.get(("action_mask", ()))
    finals = {path: x[last] for path, x in (following or log.parts("observation")).items()}
    final_masks = None if masks is None else (masks[last] != 0) | ~endings.is_final[last, None]
    rewards, last_rows = log.values.get(("reward", ())), log.rows[last]
    if rewards is not None:
        rewards = _compacted(rewards, np.roll(is_step, 1) if given.reward_is_late else is_step)[
            :, 0
        ]
    steps = Steps(
        observations={path: _compacted(x, is_step) for path, x in log.parts("observation").items()},
        action_parts={path: _compacted(x, is_step) for path, x in log.parts("action").items()},
        rewards=rewards,
        masks=None if masks is None else _compacted(masks, is_step).view(bool),
        episode_starts=np.concatenate([[0], lengths.cumsum()]),
        terminated=endings.terminated[last],
        has_final_observation=endings.is_final[last] | bool(following),
        final_observations=finals,
        final_masks=final_masks,
        columns=log.labels,
    )
    return steps, _compacted(log.rows[:, None], is_step)[:, 0], last_rows


def _compacted(array: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
    """The kept rows, moved to the front of the same memory."""
    if is_kept.all():
        return array
    count = 0
    for start, chunk in chunks(array):
        kept = chunk[is_kept[start : start + len(chunk)]]
        array[count : count + len(kept)] = kept
        count += len(kept)
    return array[:count]


def _jumps(log: Log, endings: Endings) -> np.ndarray:
    def place(path: KeyPath, row: int, entry: int) -> str:
        return log.place(row, ("next_observation", path), entry)

    parts = log.parts("observation"), log.parts("next_observation")
    return unmarked_jumps(log.table.name, *parts, endings.ends | endings.is_dropped, place)


def _action_space(log: Log, given: TableArguments) -> Any:
    """Words are choices, and their list says how many."""
    if given.action_space is not None or ("action", ()) not in given.roles:
        return given.action_space
    header = log.table.header
    sizes = {
        at: len(words)
        for name, words in (given.categories or {}).items()
        for at in names.matches(name, header)
    }
    own = [
        sizes.get(at, 0) for name in given.roles["action", ()] for at in names.matches(name, header)
    ]
    if not all(own):
        return None
    return spaces.Discrete(own[0]) if len(own) == 1 else spaces.MultiDiscrete(own)


def _whole_if_possible(actions: np.ndarray) -> np.ndarray:
    """A table has no dtypes to go by: it may write the same action as 1 or as 1.0."""
    are_whole = all(((x == x.round()) & (np.abs(x) < 2**15)).all() for _, x in chunks(actions))
    return actions.astype(np.int16) if are_whole else actions
