"""`model.envs`: access to the training envs, for curriculum learning."""

from typing import Any

from lit_drl.envs.simulator import Simulator
from lit_drl.errors import ConfigError


class TrainingEnvs:
    """Each method looks through an env's wrappers, from the outermost in."""

    def __init__(self, simulator: Simulator | None) -> None:
        self._of_the_fit = simulator

    def get_attr(self, name: str) -> list[Any]:
        """The attribute of each env."""
        return self._simulator.get_attr(name)

    def set_attr(self, name: str, value: Any) -> None:
        """Set an attribute that exists. A list or a tuple holds a value for each env."""
        self._simulator.set_attr(name, value)

    def call(self, name: str, /, *args: Any, **kwargs: Any) -> list[Any]:
        """Call a method of each env. Unlike `set_attr`, a resume does not repeat this."""
        return self._simulator.call(name, *args, **kwargs)

    @property
    def _simulator(self) -> Simulator:
        if self._of_the_fit is None or not self._of_the_fit.is_open:
            raise ConfigError(
                "model.envs works only during a fit, from on_train_start on. To set the envs up "
                "before that, use env_kwargs."
            )
        return self._of_the_fit
