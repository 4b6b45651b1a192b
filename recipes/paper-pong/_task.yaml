# The paper's Pong protocol: one unscaled 84×84 frame, and no gradient clipping.
model:
  init_args:
    env: PongNoFrameskip-v4
    env_kwargs: {frame_stack: 1}
    encoder: nature-unscaled
    total_timesteps: 1_000_000
    num_envs: 8
    lr: 1e-4
    max_grad_norm: null
    eval_episodes: 2
    timesteps_per_epoch: 100_000
