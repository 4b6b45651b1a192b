# Tic-tac-toe. Random play is among the opponents, since an unbeatable policy must know every line.
model:
  init_args:
    env: classic/tictactoe-v3
    opponents: [self, random]
    num_envs: 32
    gamma: 1.0
