"""One run, from its config to its summary, through LightningCLI."""
