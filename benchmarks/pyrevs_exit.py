"""exit-50 in pyREVS. It is a script of its own, so that pyREVS' workers import nothing of ours."""

import contextlib
import math
import tempfile
import time
from pathlib import Path

import numpy as np
from pyrevs.core import ForwardModelBaseClass, Snapshot
from pyrevs.sampler import build_sampler

# On Python 3.11.7, making this frozen class through its generic alias raises a TypeError.
Snapshot.__class_getitem__ = classmethod(lambda cls, _: cls)

REPLICAS = 25
_INPUT = f"""
[sampler]
strategy = "ams"
[ams]
ntrajectories = {REPLICAS}
nsplititer = 10000
variant = "tams"
end_time = 1.0
[trajectory]
step_size = 0.001
targetscore = 1.0
[runner]
type = "asyncio"
nworkers = 1
[runtime]
loglevel = "ERROR"
"""


def exit_step(x, normal):
    return x - 4 * x * (x * x - 1) * 0.001 + 0.5 * math.sqrt(0.001) * normal


class Exit(ForwardModelBaseClass):
    """exit-50, with the position as its score."""

    def _init_model(self, m_id, params):
        # Branches share their `m_id`: as a seed it would replay their noise and bias the result.
        self.x, self.rng = -1.0, np.random.default_rng()

    def _advance(self, step, time, dt, noise, need_end_state):
        self.x = exit_step(self.x, noise)
        return dt

    def get_current_state(self):
        return self.x

    def set_current_state(self, state):
        self.x = state

    def score(self):
        return self.x + 1

    def make_noise(self):
        return self.rng.standard_normal()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("input.toml").write_text(_INPUT)
        began, sampler = time.perf_counter(), build_sampler(Exit, [])
        sampler.run()
        print(sampler.database.get_event_probability(), time.perf_counter() - began)
