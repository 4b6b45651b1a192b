"""Envs that take and give tensors: TorchRL's, and simulators that step a batch in torch."""
