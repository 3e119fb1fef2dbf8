"""Score an agent against the fast solver as one setting after another leaves the paper's.

python benchmarks/transfer.py [AGENT] [--channels FILE]
"""

import argparse
from collections.abc import Iterator

import ris_agents
import ris_baselines
import ris_gym
from ris_baselines.reports.table import Table, percent
from ris_gym.support.arrays import Complex

CHANGES = {
    "n_elements": (16, 30, 64, 128, 256),
    "n_users": (2, 4, 5, 6),
    "n_antennas": (1, 2, 8),
    "power_dbm": (-14, 0, 10, 20),
    "rician_factor": (0,),
}
FILE_POWERS_DBM = (-8, 0)


def cases(arguments: argparse.Namespace) -> Iterator[tuple[str, ris_gym.Scenario, Complex]]:
    for name, values in CHANGES.items():
        for value in values:
            scenario = ris_gym.Scenario().replace(**{name: value})
            H = ris_gym.sample_channels(scenario, arguments.count, 0, split=arguments.split)
            yield f"{name} = {value}", scenario, H
    for power_dbm in FILE_POWERS_DBM if arguments.channels else ():
        task = ris_gym.Task.build(channels=arguments.channels, power_dbm=power_dbm)
        assert task.channels is not None
        yield f"file at {power_dbm} dBm", task.scenario, task.channels


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("agent", nargs="?", default="default")
    parser.add_argument("--channels", help="also score this file at -8 and 0 dBm")
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--split", choices=["test", "validation"], default="test")
    arguments = parser.parse_args()
    rows = []
    for label, scenario, H in cases(arguments):
        fast = ris_baselines.solve(scenario, H, "fast").sum_rate.mean()
        cells = [label, f"{fast:.3f}"]
        for weights in ("best", "untrained"):
            agent = ris_agents.load(arguments.agent, scenario, weights=weights)
            action, _ = agent.predict(ris_gym.encode_observation(scenario, H))
            served = ris_gym.served_rate(scenario, H, ris_gym.decode_action(scenario, action))
            cells.append(percent(served.mean() / fast))
        rows.append(cells)
    print(Table(["Change", "Fast solver", "Agent, of fast", "Untrained, of fast"], rows))


if __name__ == "__main__":
    main()
