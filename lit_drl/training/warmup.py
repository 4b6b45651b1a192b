"""Keeping a pretrained policy from the updates of critics that know nothing yet."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import nn

from lit_drl.settings.declare import Auto, Derived, group, setting


@group
class WarmupSettings:
    policy_warmup: Auto[int] = setting(
        "For this many timesteps the policy acts, with no random play first, but stays as it is. "
        "Over as many again, its steps grow to their full size.",
        default=Derived("0, but more with init_from BC, IQL or CQL", lambda _: 0),
        low=0,
    )


@contextmanager
def holding_back(
    policy: Callable[[], list[nn.Parameter]], timesteps: int, warmup: int
) -> Iterator[None]:
    """Undo all, or a part, of the change that the updates inside make to these weights.

    The updates stay as they are, so this holds for any optimiser, and when they are compiled.
    """
    if timesteps >= 2 * warmup:
        yield
        return
    before = {weight: weight.detach().clone() for weight in policy()}
    yield
    kept = max(0.0, timesteps / warmup - 1)
    with torch.no_grad():
        for weight, old in before.items():
            weight.copy_(old.lerp(weight, kept))
