"""A batched simulator is costly, and often cannot be built twice. So it is built once, and kept."""

import weakref
from typing import Any

from lit_drl.envs.tensors.base import TensorEnv


class Kept:
    """Shared by the sources that have the same `recipe`: the env, its kwargs and its wrappers."""

    def __init__(self, recipe: tuple[Any, ...] = ()) -> None:
        self.recipe = recipe
        self.env: TensorEnv | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Kept, (self.recipe,)  # another process builds its own

    def is_for(self, recipe: tuple[Any, ...]) -> bool:
        if len(recipe) != len(self.recipe):
            return False
        (env, *rest), (own_env, *own_rest) = recipe, self.recipe
        is_same_env = env is own_env or (isinstance(env, str) and env == own_env)
        pairs = zip(rest, own_rest, strict=True)
        return is_same_env and all(new is own or not (new or own) for new, own in pairs)

    def keep(self, env: TensorEnv, is_ours: bool) -> None:
        """One that we built is closed when its last source is gone, or at the process's exit."""
        self.env = env
        if is_ours:
            weakref.finalize(self, env.close)
