"""`lit-drl estimate`."""

import warnings
from typing import Any

from lit_drl.cli.commands import Parser, count
from lit_drl.cli.datasets import _plain_policy as plain_policy
from lit_drl.config.yaml_text import parse_yaml
from lit_drl.errors import ConfigError


def estimate(flags: list[str]) -> None:
    parser = Parser("estimate", "Estimate discounted returns from a dataset, with no simulator.")
    parser.add_argument(
        "policies", nargs="+", help="each a checkpoint, a run's folder, module:function, or random"
    )
    parser.add_argument("--dataset", help="a folder, id or YAML file (default: the checkpoint's)")
    parser.add_argument("--gamma", type=float, help="for all (default: the first checkpoint's)")
    parser.add_argument("--seeds", type=count, default=3, help="fits for each policy (default: 3)")
    parser.add_argument("--updates", type=count, default=5000, help="in a fit (default: 5000)")
    parser.add_argument("--config", help="the run's config, if it names your own class or encoder")
    parser.add_argument("--model", help="your own algorithm, as module.Class")
    parser.add_argument("--encoder", help="your own, as module.Class or {class_path:, init_args:}")
    options = parser.read(flags)
    encoder = options.encoder and parse_yaml(options.encoder, "--encoder")
    from lit_drl.datasets.opening import open_dataset
    from lit_drl.evaluation.estimate import estimate_return
    from lit_drl.runs.user_code import load_with_user_code

    policies = {
        name: plain_policy(name)
        or load_with_user_code(name, options.config, options.model, encoder)
        for name in options.policies
    }
    dataset = open_dataset(options.dataset or _own_dataset(list(policies.values())))
    gammas = [each.gamma for each in policies.values() if hasattr(each, "gamma")]
    gamma = [*gammas, 0.99][0] if options.gamma is None else options.gamma
    print(f"Discounted return from the first states of {dataset.name}, with gamma {gamma:g}:")
    for name, policy in policies.items():
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)  # or two policies would share one warning
            found = estimate_return(
                policy, dataset, gamma, seeds=options.seeds, updates=options.updates
            )
        outside = f"outside the data in {found.outside_data:.0%} of states"
        print(f"{name}: {found.mean:.4g} ± {found.std:.2g} over seeds, {outside}", flush=True)


def _own_dataset(policies: list[Any]) -> Any:
    stored = (getattr(policy, "dataset", None) for policy in policies)
    if not (found := [each for each in stored if isinstance(each, str | dict)]):
        raise ConfigError("No checkpoint here names a stored dataset, so give --dataset.")
    return found[0]
