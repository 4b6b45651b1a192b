"""Keeping an optimiser's parameter groups in step with networks that a user may change."""

import re
from collections.abc import Iterable, Sequence

from torch import Tensor, nn
from torch.optim import Optimizer

Names = dict[str, nn.Parameter]
_REPARAMETRISED = re.compile(r"parametrizations\.(\w+)\.original(\d*)$|(\w+)_orig$")


def named_weights(module: nn.Module) -> Names:
    """The parameters, by names that stay the same when a weight is pruned or parametrised."""
    return {_REPARAMETRISED.sub(r"\1\2\3", name): w for name, w in module.named_parameters()}


def weights_of(optimizers: Iterable[Optimizer]) -> list[Tensor]:
    return [w for each in optimizers for group in each.param_groups for w in group["params"]]


def layout(optimizer: Optimizer, weights: Names) -> list[list[str | None]]:
    names = {weight: name for name, weight in weights.items()}
    return [[names.get(weight) for weight in group["params"]] for group in optimizer.param_groups]


def restore_layout(optimizer: Optimizer, saved: list[list[str]], weights: Names) -> None:
    """torch matches saved state to weights by position, and knows no group added in a fit."""
    if not all(name in weights for names in saved for name in names):
        return
    at_start, groups = set(weights_of([optimizer])), optimizer.param_groups
    groups.extend({"params": []} | optimizer.defaults for _ in saved[len(groups) :])
    for index, (group, names) in enumerate(zip(groups, saved, strict=False)):
        group["params"] = [weights[name] for name in names]
        for weight in group["params"] if index else ():
            if weight not in at_start or not weight.requires_grad:  # a callback had unfrozen it
                weight.requires_grad_()


def replace_weights(
    optimizers: Sequence[Optimizer], before: Names, now: Names, new: list[nn.Parameter]
) -> None:
    """A new weight replaces the one that had its name, or joins the first group."""
    present = set(now.values())
    removed = {weight: name for name, weight in before.items() if weight not in present}
    held = set(weights_of(optimizers))
    unassigned = dict.fromkeys(weight for weight in new if weight not in held)
    for optimizer in optimizers:
        for group in optimizer.param_groups:
            kept = []
            for weight in group["params"]:
                if weight not in removed:
                    kept.append(weight)
                    continue
                optimizer.state.pop(weight, None)
                if (replacement := now.get(removed[weight])) in unassigned:
                    del unassigned[replacement]
                    kept.append(replacement)
            group["params"] = kept
    optimizers[0].param_groups[0]["params"].extend(unassigned)


def carry_state_over(earlier: Iterable[Optimizer], optimizer: Optimizer) -> None:
    """Give a new fit's optimiser the moments that the last fit's had for the same weights."""
    known = {w: s for old in earlier if type(old) is type(optimizer) for w, s in old.state.items()}
    weights = enumerate(weights_of([optimizer]))
    if state := {index: known[weight] for index, weight in weights if weight in known}:
        optimizer.load_state_dict(optimizer.state_dict() | {"state": state})
