"""A fixed opponent and an encoder for PettingZoo's connect four."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

ROWS, COLUMNS = 6, 7
_DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))


class ColumnEncoder(nn.Module):
    """One small network looks at the 7×7 cells around the place where each column's piece lands.

    So a threat that is learnt in one place is known in every other.
    """

    window: Tensor

    def __init__(self, hidden: int = 128, features: int = 32) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(3 * 7 * 7, hidden), nn.ReLU(), nn.Linear(hidden, features), nn.ReLU()
        )
        # For each column, the cells around its top one, in a board with a margin of 3.
        rows, columns = torch.arange(7)[:, None] * (COLUMNS + 6), torch.arange(7)
        window = (rows + columns).flatten() + torch.arange(COLUMNS)[:, None]
        self.register_buffer("window", window, persistent=False)

    def forward(self, parts: dict[str, Tensor]) -> Tensor:
        pieces = parts["observation"]  # [batch, rows, columns, ours or theirs]
        empty = 1 - pieces.sum(3, keepdim=True)
        cells = nn.functional.pad(torch.cat([pieces, empty], 3), (0, 0, 3, 3, 3, 3)).flatten(1, 2)
        landing_row = (empty.sum(1).long() - 1).clamp(min=0)
        around = (self.window + landing_row * (COLUMNS + 6)).flatten(1)
        windows = cells.gather(1, around[..., None].expand(-1, -1, 3))
        return self.layers(windows.reshape(-1, COLUMNS, 3 * 7 * 7)).flatten(1)


def two_move_search(observation: dict[str, Any], rng: np.random.Generator) -> int:
    """Wins if it can, and else plays at random among the moves that no reply punishes at once."""
    planes = observation["observation"].astype(int)
    board = (planes[..., 0] - planes[..., 1]).tolist()  # 1 is ours, and row 0 is the top
    moves = _moves(board)
    best = [column for row, column in moves if _wins(board, row, column, 1)]
    if not best:
        for row, column in moves:
            board[row][column] = 1
            if not any(_wins(board, *reply, -1) for reply in _moves(board)):
                best.append(column)
            board[row][column] = 0
    return int(rng.choice(best or [column for _, column in moves]))


def _moves(board: list[list[int]]) -> list[tuple[int, int]]:
    """The cell that a piece falls into, in each column that has room."""
    empty = [sum(not row[column] for row in board) for column in range(COLUMNS)]
    return [(cells - 1, column) for column, cells in enumerate(empty) if cells]


def _wins(board: list[list[int]], row: int, column: int, piece: int) -> bool:
    def run(down: int, right: int) -> int:
        length, y, x = 0, row + down, column + right
        while 0 <= y < ROWS and 0 <= x < COLUMNS and board[y][x] == piece:
            length, y, x = length + 1, y + down, x + right
        return length

    return any(run(down, right) + run(-down, -right) >= 3 for down, right in _DIRECTIONS)
