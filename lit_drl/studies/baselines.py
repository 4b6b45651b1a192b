"""A study's baselines: rules that are played, and not trained, to compare the variants with."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from lit_drl.envs.registry import import_user_function
from lit_drl.errors import ConfigError, LitDRLError
from lit_drl.evaluation.episodes import evaluate_plain
from lit_drl.evaluation.policies import PlainPolicy
from lit_drl.studies.definition import Baseline
from lit_drl.studies.dry_run import built
from lit_drl.studies.records import Records
from lit_drl.training.module import Stream

EPISODES_WITHOUT_VALIDATION = 10


def import_policy(baseline: Baseline) -> PlainPolicy:
    if baseline.policy == "random":
        return "random"
    try:
        if not {":", "."} & set(baseline.policy[1:]):
            raise ConfigError(f"write random, or module:function, and not {baseline.policy!r}.")
        return import_user_function(baseline.policy)
    except ConfigError as error:
        raise ConfigError(f"Baseline {baseline.name!r}: {error}") from error.__cause__


def play_missing(baselines: Iterable[Baseline], seeds: list[int], records: Records) -> None:
    """A baseline gets an MLflow run for each seed, with one `val/return`."""
    runs = records.runs()
    finished = {key for key, run in runs.items() if run.info.status == "FINISHED"}
    for baseline in baselines:
        missing = [seed for seed in seeds if (baseline.fingerprint, seed) not in finished]
        if not missing:
            continue
        model = built(baseline.variant)
        for seed in missing:
            score = _score(baseline, model, seed)
            earlier = runs.get((baseline.fingerprint, seed))
            run_id = earlier.info.run_id if earlier else records.new_run(baseline, seed)
            records.client.log_param(run_id, "env", model.source.name)
            records.client.log_param(run_id, "policy", baseline.policy)
            records.client.log_metric(run_id, "val/return", score)
            records.client.set_terminated(run_id)


def _score(baseline: Baseline, model: Any, seed: int) -> float:
    """As the variant is validated: on the episodes that its run with this seed plays."""
    policy, source = import_policy(baseline), replace(model.eval_source, subprocesses=False)
    episodes = model.eval_episodes or EPISODES_WITHOUT_VALIDATION
    stream = [seed, Stream.VALIDATION_ENVS, 0]  # the first rank's
    try:
        limit = model.eval_max_steps
        return evaluate_plain(policy, source, episodes, stream, limit, model.load_opponent).mean
    except Exception as error:
        is_ours = isinstance(error, LitDRLError)
        raise ConfigError(
            f"Baseline {baseline.name!r}, in the env of variant {baseline.variant.name!r}: "
            + (str(error) if is_ours else f"it raised {type(error).__name__}: {error}")
        ) from (error.__cause__ if is_ours else error)
