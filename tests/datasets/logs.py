"""A small log, and a way to look at all of a dataset at once."""

from pathlib import Path

import numpy as np
from gymnasium.spaces import Discrete

from lit_drl.datasets.dataset import OfflineDataset

LOG = """\
run,step,température,load,heater,reward,done
1,0,20.5,1200.25,0,-1.5,false
1,1,21.25,1300.5,1,0.5,false
1,2,22,1400,1,2,true
2,0,18.5,900.75,1,-3,false
2,1,19,950,0,-2.25,false
10,0,25,2000,0,1,false
10,1,24.5,1900,0,1.5,false
10,2,24,1800,1,0.25,false
10,3,23.5,1700,0,4,true
"""
COLUMNS = {
    "observation": ["température", "load"],
    "action": "heater",
    "reward": "reward",
    "episode": "run",
    "time": "step",
    "terminated": "done",
    "action_space": Discrete(2),
}


def read(content=LOG, file="log.csv", **arguments):
    Path(file).write_bytes(content.encode() if isinstance(content, str) else content)
    return OfflineDataset.from_table(file, **COLUMNS | arguments)


def contents(dataset):
    index = np.arange(len(dataset))
    gathers = ("observations", "next_observations", "actions", "masks", "next_masks")
    columns = ("rewards", "episode_starts", "terminated", "has_final_observation")
    arrays = {name: getattr(dataset, f"{name}_at")(index) for name in gathers}
    arrays |= {name: getattr(dataset, name) for name in columns}
    return {name: None if array is None else array.tolist() for name, array in arrays.items()}
