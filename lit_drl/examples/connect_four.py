"""A fixed opponent for PettingZoo's connect four."""

from typing import Any

import numpy as np

ROWS, COLUMNS = 6, 7
_DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))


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
