"""Repeat Fig. 4(b) of Guo, Liang, Chen and Larsson, IEEE Trans. Wireless Commun. 19(5), 2020.

python examples/guo2020.py FILE

FILE is your own copy of their draws, already divided by the noise: G (M, L, draw),
Hr (K, M, draw), Hd (K, L, draw) and weights. docs/results.md says where they are from.
"""

import argparse
import math

import scipy.io

import ris_baselines
import ris_gym


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    file = parser.parse_args().file

    cascade = ris_gym.load_channels(file, "H=KMB T=MLB D=KLB", "H=Hr T=G D=Hd")
    weights = scipy.io.loadmat(file)["weights"].ravel()
    settings = {"power_dbm": 0, "noise_dbm": 0, "sinr_threshold": 0, "rate_weights": weights}
    task = ris_gym.Task.build(env="TransRISMultiFeed-v0", channels=cascade, **settings)
    for method in ("no_ris", "random_phase", "wmmse", "fast"):
        bits = ris_baselines.solve(task, cascade, method).sum_rate.mean()
        print(f"{method}: {bits * math.log(2):.4f} nat")


if __name__ == "__main__":
    main()
