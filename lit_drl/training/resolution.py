"""Resolving a module's arguments: first its envs, and then the defaults that depend on them."""

from dataclasses import replace

from lit_drl.checkpoints.arguments import ENV_ARGUMENTS, EVAL_ENV_ARGUMENTS, Missing
from lit_drl.checkpoints.editions import older_defaults
from lit_drl.envs import arguments as envs
from lit_drl.envs.factory import describe
from lit_drl.envs.source import EnvSource
from lit_drl.errors import ConfigError
from lit_drl.settings.arguments import Arguments
from lit_drl.settings.plain import DATASETS, is_same
from lit_drl.settings.resolve import Settings
from lit_drl.settings.signature import built_in_base
from lit_drl.spaces.description import Spaces
from lit_drl.spaces.sets import AMPLE_SET_SIZE
from lit_drl.training.agent_settings import ROLES, resolve_agents, roles_of
from lit_drl.training.dataset_source import DatasetSource, NoEnv

_SPACES = (*ENV_ARGUMENTS, "agents", "agent_ids", "central_critic", "max_set_size")
_SOURCE = (*ENV_ARGUMENTS, *ROLES, "subprocess_envs", "info_keys")


def resolve(
    arguments: Arguments,
    edition: int,
    stored_spaces: Spaces | None = None,
    earlier: Settings | None = None,
) -> Settings:
    """Checked settings, which also have the `source`, `eval_source` and `spaces` of the envs.

    No env is made if there are `stored_spaces`, or if the `earlier` settings had the same one.
    """
    cls = arguments.cls
    settings = Settings(arguments, older_defaults(cls, edition))
    ours = getattr(built_in_base(cls), "configure_optimizers", None)
    settings.know(
        edition=edition,
        has_own_rates=cls.configure_optimizers is not ours,
        is_loaded=stored_spaces is not None or bool(earlier and earlier.is_loaded),
    )
    if stored_spaces is not None:
        stored_spaces = stored_spaces.with_max_set_size(_max_set_size(settings))
    for name in arguments.declared.keys() & DATASETS:
        is_as_before = earlier is not None and _agree(settings, earlier, name)
        data = earlier.data if earlier and is_as_before else DatasetSource(getattr(settings, name))
        settings.know(data=data)
    if "dataset" in arguments.declared:
        _find_env_beside_dataset(settings, stored_spaces, earlier)
    else:
        _find_training_env(settings, stored_spaces, earlier)
        resolve_agents(settings)
        _find_eval_env(settings, stored_spaces is None, earlier)
    cls._check_spaces(settings.source.name, settings.spaces)
    settings.values()
    cls._check_settings(settings)
    return settings


def _find_training_env(settings: Settings, spaces: Spaces | None, earlier: Settings | None) -> None:
    asked_for = settings.num_envs
    settings.know(envs_asked_for=asked_for)
    if earlier is not None and _agree(settings, earlier, *_SPACES):
        spaces = earlier.spaces
        is_as_many = asked_for in (earlier.envs_asked_for, earlier.num_envs)
        if is_as_many and _agree(settings, earlier, *_SOURCE):
            settings.know(source=earlier.source, spaces=spaces)
            settings.overrule("num_envs", earlier.num_envs)
            return
    source = _source_of(settings)
    if earlier is not None:  # a batched simulator is not built again, if it is the same one
        source = replace(source, kept=earlier.source.kept)
    source, num_envs = envs.for_training(source, asked_for)
    settings.know(source=source, spaces=spaces or describe(source))
    if (spaces is None or earlier is not None) and not isinstance(source.env, Missing):
        was_chosen = asked_for != settings.arguments.declared["num_envs"].default
        num_envs = envs.size_of_vector(source, num_envs, was_chosen)
    settings.overrule("num_envs", num_envs)


def _find_env_beside_dataset(
    settings: Settings, spaces: Spaces | None, earlier: Settings | None
) -> None:
    """It only validates. Without one, the spaces are the dataset's."""
    if earlier is not None and (settings.env is None or _agree(settings, earlier, *ENV_ARGUMENTS)):
        spaces = earlier.spaces
    if settings.env is None:
        source = EnvSource(NoEnv(settings.data.name), max_set_size=settings.max_set_size)
        spaces = spaces or settings.data.open().spaces
    else:
        source = replace(_source_of(settings), alone=True)  # an instance may be a robot
        spaces = spaces or describe(source)
    if spaces.roster is not None:
        raise ConfigError(f"A dataset has one agent, but {source.name} has several. Leave env out.")
    spaces = spaces.with_max_set_size(settings.max_set_size)
    settings.know(source=source, eval_source=source, spaces=spaces)


def _source_of(settings: Settings) -> EnvSource:
    return EnvSource(
        settings.env,
        settings.env_kwargs or {},
        settings.wrappers or (),
        settings.subprocess_envs,
        settings.info_keys or (),
        roles=roles_of(settings),
        prefers_arrays=getattr(settings, "hindsight", False),
        max_set_size=_max_set_size(settings),
    )


def _max_set_size(settings: Settings) -> int | None:
    """A module that does not take the argument gets as far as its own check of the spaces."""
    return (
        settings.max_set_size if "max_set_size" in settings.arguments.declared else AMPLE_SET_SIZE
    )


def _find_eval_env(settings: Settings, may_make: bool, earlier: Settings | None) -> None:
    is_as_before = earlier is not None and _agree(settings, earlier, *EVAL_ENV_ARGUMENTS)
    if earlier is not None and is_as_before and settings.source is earlier.source:
        settings.know(eval_source=earlier.eval_source)
        return
    source = envs.for_evaluation(
        settings.source, settings.eval_env, settings.eval_env_kwargs, settings.eval_wrappers
    )
    if may_make and source is not settings.source and not isinstance(source.env, Missing):
        try:
            envs.require_spaces(source, settings.spaces)
        except ConfigError as error:
            raise ConfigError(f"For eval_env and eval_env_kwargs: {error}") from error.__cause__
    settings.know(eval_source=source)


def _agree(first: Settings, second: Settings, *names: str) -> bool:
    return all(is_same(getattr(first, name, None), getattr(second, name, None)) for name in names)
