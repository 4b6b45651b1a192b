"""`lit-drl estimate`."""

import warnings
from typing import Any

from lit_drl.cli.parser import Parser, add_user_code, count, load_policy
from lit_drl.errors import ConfigError
from lit_drl.functional.schedules import end_of


def estimate(flags: list[str]) -> None:
    parser = Parser("estimate", "Estimate discounted returns from a dataset, with no simulator.")
    parser.add_argument(
        "policies", nargs="+", help="each a checkpoint, a run's folder, module:function, or random"
    )
    parser.add_argument("--dataset", help="a folder, id or YAML file (default: the checkpoint's)")
    parser.add_argument("--gamma", type=float, help="for all (default: the first checkpoint's)")
    parser.add_argument("--seeds", type=count, default=3, help="fits for each policy (default: 3)")
    parser.add_argument("--updates", type=count, default=5000, help="in a fit (default: 5000)")
    add_user_code(parser)
    options = parser.read(flags)
    from lit_drl.datasets.opening import open_dataset
    from lit_drl.evaluation.estimate import estimate_return

    policies = {name: load_policy(name, options) for name in options.policies}
    dataset = open_dataset(options.dataset or _own_dataset(list(policies.values())))
    gammas = [end_of(each.gamma) for each in policies.values() if hasattr(each, "gamma")]
    gamma = [*gammas, 0.99][0] if options.gamma is None else options.gamma
    print(f"Discounted return from the first states of {dataset.name}, with gamma {gamma:g}:")
    for name, policy in policies.items():
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)  # or two policies would share one warning
            found = estimate_return(
                policy, dataset, gamma, seeds=options.seeds, updates=options.updates
            )
        outside = f"outside the data in {found.outside_data:.0%} of states"
        spread = f" ± {found.std:.2g} over seeds" if options.seeds > 1 else ""
        print(f"{name}: {found.mean:.4g}{spread}, {outside}", flush=True)


def _own_dataset(policies: list[Any]) -> Any:
    stored = (getattr(policy, "dataset", None) for policy in policies)
    if not (found := [each for each in stored if isinstance(each, str | dict)]):
        raise ConfigError("No checkpoint here names a stored dataset, so give --dataset.")
    return found[0]
