description: SAC, TD3 and TQC on small control tasks, and what hindsight gains in a maze
name: continuous-control
seeds: [0, 1, 2]
# One long validation, at the end: no training episode can reach eval_from_return.
overrides: {model.eval_episodes: 100, model.eval_from_return: 1e9}
variants:
  SAC on Pendulum: {recipe: pendulum/sac}
  TD3 on Pendulum: {recipe: pendulum/td3}
  TQC on Pendulum: {recipe: pendulum/tqc}
  SAC on MountainCarContinuous: {recipe: mountaincar/sac}
  SAC on PointMaze with hindsight: {recipe: pointmaze/sac}
  SAC on PointMaze without hindsight: {recipe: pointmaze/sac, model.hindsight: false}
