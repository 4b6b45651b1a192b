"""What lit_drl adds to a Lightning checkpoint, and the checks on reading one."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from lit_drl import __version__
from lit_drl.algorithms.base.arguments import from_plain, is_built_in, is_stored
from lit_drl.data.files import load_safely
from lit_drl.errors import CheckpointError
from lit_drl.spaces.description import Spaces

if TYPE_CHECKING:
    from lit_drl.algorithms.base.algorithm import Algorithm

KEY = "lit_drl"
FORMAT_VERSION = 1
ENV_ARGUMENTS = {"env", "env_kwargs", "wrappers"}
Checkpoint = dict[str, Any]


def algorithm_name(cls: type) -> str:
    return cls.__name__ if is_built_in(cls) else f"{cls.__module__}.{cls.__qualname__}"


def header(module: "Algorithm") -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "algorithm": algorithm_name(type(module)),
        "spaces": module.spaces.to_plain(),
        "metrics": module.metrics.state_dict(),
        "run": module.run_record,
    }


def read_checkpoint(path: str | Path) -> Checkpoint:
    checkpoint = load_safely(Path(path))
    check_format(checkpoint, str(path))
    return checkpoint


def check_format(checkpoint: Any, name: str = "The file") -> None:
    ours = checkpoint.get(KEY) if isinstance(checkpoint, dict) else None
    if not isinstance(ours, dict) or not isinstance(ours.get("format_version"), int):
        raise CheckpointError(f"{name} is not a lit_drl checkpoint. Give one that a fit wrote.")
    if ours["format_version"] > FORMAT_VERSION:
        raise CheckpointError(
            f"{name} has format version {ours['format_version']}, but lit_drl {__version__} reads "
            f"up to version {FORMAT_VERSION}. Upgrade lit-drl."
        )
    missing = {"algorithm", "spaces", "metrics"} - ours.keys() or {"state_dict"} - checkpoint.keys()
    if missing:
        raise CheckpointError(f"{name} is damaged: it has no {min(missing)}. Use another one.")


def check_algorithm(checkpoint: Checkpoint, cls: type) -> None:
    stored, own = checkpoint[KEY]["algorithm"].rpartition(".")[2], cls.__name__
    if stored != own:
        raise CheckpointError(f"The checkpoint is of {stored}, not {own}. Use {stored} with it.")


def check_fits(checkpoint: Checkpoint, module: "Algorithm") -> None:
    """Refuse a checkpoint of another algorithm, other spaces or another network."""
    check_format(checkpoint)
    ours = checkpoint[KEY]
    check_algorithm(checkpoint, type(module))
    spaces = Spaces.from_plain(ours["spaces"])
    if spaces != module.spaces:
        raise CheckpointError(
            f"The checkpoint has {spaces}, but {module.source.name} has {module.spaces}, or other "
            "bounds. Use the env that it was trained on."
        )
    shapes, own_shapes = (
        {name: list(getattr(value, "shape", ())) for name, value in state.items()}
        for state in (checkpoint["state_dict"], module.state_dict())
    )
    for name in shapes | own_shapes:
        if shapes.get(name) != own_shapes.get(name):
            changed = ", ".join(changed_arguments(checkpoint, module).values()) or "the encoder"
            raise CheckpointError(
                f"The checkpoint's network is another: {name} is {shapes.get(name, 'absent')} "
                f"there and {own_shapes.get(name, 'absent')} here. Check {changed}."
            )


def changed_arguments(checkpoint: Checkpoint, module: "Algorithm") -> dict[str, str]:
    """For each argument that differs from the checkpoint's, a phrase that says how."""
    return {
        name: f"{name} (was {was!r}, is {module.hparams[name]!r})"
        for name, was in checkpoint.get("hyper_parameters", {}).items()
        if name in module.hparams
        and is_stored(was)
        and _comparable(was) != _comparable(module.hparams[name])
    }


def _comparable(value: Any) -> Any:
    return list(value) if isinstance(value, tuple) else value


def stored_arguments(
    checkpoint: Checkpoint, cls: type, overrides: dict[str, Any]
) -> dict[str, Any]:
    """The arguments to build the checkpoint's module with. Code that it lacks is asked for."""
    check_algorithm(checkpoint, cls)
    plain = {k: v for k, v in checkpoint.get("hyper_parameters", {}).items() if k not in overrides}
    arguments = {key: from_plain(value) for key, value in plain.items() if is_stored(value)}
    missing = plain.keys() - arguments.keys()
    # A module can act without its env or its optimiser, so these fail only once they are needed.
    if lost := missing & ENV_ARGUMENTS:
        if overrides.keys() & ENV_ARGUMENTS:
            _ask_for(lost)
        arguments["env"] = Missing(lost)
    if "optimizer" in missing:
        arguments["optimizer"] = Missing({"optimizer"})
    if lost := missing - ENV_ARGUMENTS - {"optimizer"}:
        _ask_for(lost)
    return arguments | overrides


@dataclass
class Missing:
    """Stands in for a callable that the checkpoint could not hold."""

    names: set[str]

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        _ask_for(self.names)


def _ask_for(names: set[str]) -> NoReturn:
    example = ", ".join(f"{name}=..." for name in sorted(names))
    raise CheckpointError(
        f"A checkpoint holds no code, so give your {' and '.join(sorted(names))} again: "
        f"lit_drl.load(path, {example})."
    )
