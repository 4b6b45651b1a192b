"""From a user's env to a TorchRL env that can be checkpointed."""

import multiprocessing
import warnings

# Importing TorchRL makes "spawn" the whole process's start method. We restore the user's choice.
_start_method = multiprocessing.get_start_method(allow_none=True)
multiprocessing.set_start_method("spawn", force=True)  # or TorchRL warns that it could not
with warnings.catch_warnings():  # it sets off deprecations of its own, which may be errors
    warnings.simplefilter("ignore", DeprecationWarning)
    import torchrl.collectors
    import torchrl.data  # noqa: F401

multiprocessing.set_start_method(_start_method, force=True)
