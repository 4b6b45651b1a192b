description: The paper's C51, vanilla
extends: [c51, _vanilla]
model:
  init_args:
    target_update_interval: null
