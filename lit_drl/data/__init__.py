"""The dataloaders, and the replay storage and samplers behind them."""
