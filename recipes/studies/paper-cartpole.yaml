description: All 25 rows of the paper's CartPole table, under its protocol
name: paper-cartpole
recipe: paper-cartpole/dqn
seeds: [0, 1, 2, 3, 4]
threshold: 200
variants:
  DQN: {}
  Twin DQN: {model: TwinDQN}
  Double DQN: &double {model.double: true}
  Dueling Double DQN: &dueling {<<: *double, model.dueling: true}
  Prioritized Double DQN: &prioritized
    <<: *double
    model.prioritized: true
    model.clip_priorities: true
    model.priority_beta: {start: 0.4, end: 1.0, timesteps: 100}
  Noisy Double DQN: &noisy {<<: *double, model.noisy: true, model.noise_sigma: 0.4, model.epsilon: null}
  Noisy Prioritized Double DQN: {<<: [*noisy, *prioritized]}
  Noisy Prioritized Dueling Double DQN: {<<: [*noisy, *prioritized, *dueling]}

  Categorical DQN: {recipe: paper-cartpole/c51, model.target_update_interval: null}
  Categorical DQN with target network: &categorical {recipe: paper-cartpole/c51}
  Categorical Double DQN: {<<: [*categorical, *double]}
  Categorical Prioritized Double DQN: &distributional
    <<: [*categorical, *prioritized]
    model.priority_beta: {start: 0.4, end: 1.0, timesteps: 1000}
  Noisy Categorical Prioritized Double DQN: {<<: [*noisy, *distributional]}
  Noisy Categorical Prioritized Dueling Double DQN: &all {<<: [*noisy, *distributional, *dueling]}
  Rainbow: {<<: *all, model.n_step: 2}

  Quantile DQN: &quantile {recipe: paper-cartpole/qrdqn}
  Quantile Double DQN: {<<: [*quantile, *double]}
  Quantile Prioritized Double DQN: {<<: [*quantile, *distributional]}
  Noisy Quantile Prioritized Double DQN: {<<: [*quantile, *noisy, *distributional]}
  Noisy Quantile Prioritized Dueling DQN: {<<: [*quantile, *all], model.double: false}
  Quantile Regression Rainbow: {<<: [*quantile, *all], model.n_step: 2}

  A2C: &one-step {recipe: paper-cartpole/a2c, model.advantage: n_step, model.n_step: 1}
  A2C with GAE: {recipe: paper-cartpole/a2c}
  PPO: {<<: *one-step, recipe: paper-cartpole/ppo}
  PPO with GAE: {recipe: paper-cartpole/ppo}
