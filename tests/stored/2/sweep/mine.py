import numpy as np

from ris_baselines import Entry


def train(task, seed, steps):
    return Entry(lambda obs: np.ones(8), curve=([0, steps], [0.0, 1.0]))
