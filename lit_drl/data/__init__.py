"""The dataloaders, and the replay storage and samplers behind them."""

import lit_drl.envs  # noqa: F401  # which must be the first to import TorchRL
