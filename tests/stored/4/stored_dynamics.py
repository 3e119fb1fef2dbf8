import numpy as np

import ris_gym


class Ages(ris_gym.Dynamics):
    def reset(self, task, rng):
        self.age = np.ones(task.scenario.n_users)

    def observe(self):
        return self.age

    def step(self, rates, power_w, rng):
        self.age = self.age * np.exp(-rates) + 1
        return -self.age.mean()
