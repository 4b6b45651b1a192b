"""Three small control tasks, each in its own units and with the rule that its owner would run.

A config names one as `lit_drl.examples:Battery-v0`, `Thermostat-v0` or `Queue-v0`. With
`continuous=True` the action is a Box. Each step's `info["cost"]` is minus its reward.
"""

import gymnasium as gym

gym.register("Battery-v0", "lit_drl.examples.battery:Battery")
gym.register("Thermostat-v0", "lit_drl.examples.thermostat:Thermostat")
gym.register("Queue-v0", "lit_drl.examples.queue:Queue")
