"""The dataloaders, and the replay buffer's storage and samplers."""

import lit_drl.envs  # noqa: F401  # which must be the first to import TorchRL
