description: SAC with hindsight in a U-shaped maze, which needs the package gymnasium-robotics
model:
  class_path: SAC
  init_args:
    env: gymnasium_robotics:PointMaze_UMaze-v3
    env_kwargs: {continuing_task: false}
    total_timesteps: 30_000
    timesteps_per_epoch: 3000
    hindsight: true
    exploration_noise: pink
    learning_starts: 3000
    rollout_length: 16
    gamma: 0.98
    n_step: 3
    initial_temperature: 0.01
    normalize_observations: false
    normalize_rewards: false
    lr: 1e-3
