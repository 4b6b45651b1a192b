"""Several agents: PettingZoo's envs, as a stream of each learning agent's own transitions."""
