"""From a config to a finished run, through LightningCLI."""
