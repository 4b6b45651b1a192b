"""From a user's env to a TorchRL env that can be checkpointed."""
