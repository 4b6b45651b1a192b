description: The paper's Rainbow, accelerated
extends: _value
model:
  class_path: Rainbow
  init_args:
    v_min: -10
    v_max: 10
    epsilon: null
    priority_alpha: 0.5
    priority_beta: {start: 0.4, end: 1.0, timesteps: 100_000}
    clip_priorities: true
