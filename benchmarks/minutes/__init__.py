"""Minutes to a score: the whole process, beside Stable-Baselines3 and SBX."""
