description: Any Atari game in 100,000 timesteps on a CPU; Pong unless you set the env
model:
  class_path: C51
  init_args:
    env: PongNoFrameskip-v4
    env_kwargs: {frame_size: 42, episodic_life: true}
    encoder: fast
    random_shift: 3
    total_timesteps: 100_000
    timesteps_per_epoch: 20_000
    num_envs: 4
    rollout_length: 4
    updates_per_rollout: 8
    batch_size: 64
    learning_starts: 2000
    optimizer: adamw
    optimizer_kwargs: {weight_decay: 0.1, eps: 1e-5}
    lr: {start: 7e-4, end: 3e-5}
    max_grad_norm: null
    gamma: 0.98
    n_step: 10
    dueling: true
    v_min: -6
    v_max: 6
    target_update_interval: 100
    epsilon: {start: 1.0, end: 0.01, timesteps: 10_000}
    eval_episodes: 4
    eval_max_steps: 4000  # a greedy agent can stall until the limit of 27,000
