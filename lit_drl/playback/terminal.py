"""A person as a player, who reads the game as text and types actions."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from lit_drl.envs.agents.game import OURS, Game, Seat
from lit_drl.envs.history import are_allowed
from lit_drl.errors import ConfigError
from lit_drl.spaces.actions import ActionLayout

MOST_ACTIONS_TO_LIST = 60


class Person:
    def __init__(self, env: Any) -> None:
        self._env = env
        self._seat: Seat | None = None

    def choose(self, seats: Sequence[Seat], rng: np.random.Generator) -> list[Any]:
        return [self._ask(seat) for seat in seats]

    def watch(self, game: Game) -> None:
        """Tell of the agent's moves, and show how the game ended."""
        for name in game.last_actions:
            if game.players[name] is OURS:
                print(f"The agent, as {name}, plays {game.last_action_of(name)}.")
        if game.is_over and self._seat is not None:
            print(f"\n{self._picture(self._seat)}\n")

    def _ask(self, seat: Seat) -> Any:
        self._seat, layout, mask = seat, seat.spaces.action, seat.mask()
        print(f"\n{self._picture(seat)}\n")
        choices = str(seat.spaces.action_space)
        if layout.kind == "discrete":
            allowed = np.arange(layout.sizes[0]) if mask is None else np.flatnonzero(mask)
            if mask is not None or len(allowed) <= MOST_ACTIONS_TO_LIST:
                choices = " ".join(map(str, allowed + int(layout.low[0])))
        while True:
            try:
                typed = input(f"Your move as {seat.name} ({choices}): ")
            except EOFError:
                raise ConfigError("The input ended before the game did.") from None
            with suppress(ConfigError):
                action = layout.decode(layout.checked(_parsed(layout, typed))[None])
                if mask is None or are_allowed(layout, action, mask[None]):
                    return action[0].tolist()
            print(f"{typed!r} is not one of the moves.")

    def _picture(self, seat: Seat) -> str:
        if getattr(self._env, "render_mode", None) == "ansi":
            return str(self._env.render())
        seen = seat.turn.observation
        seen = seen.get("observation", seen) if isinstance(seen, Mapping) else seen
        is_board = np.ndim(seen) == 3 and seen.shape[2] == 2 and np.isin(seen, (0, 1)).all()
        if not is_board or seat.spaces.action.kind != "discrete":
            return f"You see: {seen}"
        return _board(seen, seat.spaces.action.sizes[0])


def _parsed(layout: ActionLayout, typed: str) -> Any:
    """The numbers of each part of the action, in the order of its space."""
    words, parts = typed.replace(",", " ").split(), {}
    if len(words) != len(layout.low):
        raise ConfigError(f"A move is {len(layout.low)} numbers.")
    for path, part in layout.by_path.items():
        parts[path], words = words[: len(part.low)], words[len(part.low) :]
    return layout.nest(parts)


def _board(planes: np.ndarray, actions: int) -> str:
    """From a plane of one's own pieces and one of the other's, as in PettingZoo's classic games."""
    rows, columns = planes.shape[:2]
    empty = np.arange(rows * columns).reshape(rows, columns) if actions == rows * columns else "."
    cells = np.where(planes[..., 0], "X", np.where(planes[..., 1], "O", np.asarray(empty, str)))
    lines = [*cells.tolist(), *[list(map(str, range(columns)))] * (actions == columns)]
    width = max(len(cell) for line in lines for cell in line) + 1
    return "\n".join(["You are X.", *("".join(x.rjust(width) for x in line) for line in lines)])
