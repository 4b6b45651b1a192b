# The fast setting, for any algorithm: small frames, a small encoder, and bf16 where it is native.
extends: _task
model:
  init_args:
    env_kwargs: {frame_size: 42}
    encoder: fast
    total_timesteps: 300_000
    timesteps_per_epoch: 25_000
    gamma: 0.98
    eval_episodes: 10
    eval_max_steps: 4000  # a greedy agent can repeat one rally until the limit of 27,000
trainer:
  precision: auto
