import numpy as np
import pytest

import ris_agents
from ris_agents.runs import Run
from ris_agents.training.validation import Validation
from ris_baselines import Compute


def test_a_negative_objective_keeps_its_best_weights_and_logs_no_ratio(tmp_path):
    (tmp_path / "fair.py").write_text(
        "import numpy as np\ndef log_rates(rates, power_w): return np.log(rates + 1e-9).sum(-1)"
    )
    settings = {"n_elements": 4, "n_users": 2, "n_antennas": 1, "sinr_threshold": 0}
    settings |= {"steps": 128, "validations": 4, "validation_count": 3, "learning_rate": 0.02}
    settings |= {"num_envs": 4, "batch_size": 32, "objective": f"{tmp_path}/fair.py:log_rates"}
    compute = Compute(workers=1)
    run = Run.open(ris_agents.train("stock-ppo", tmp_path / "run", compute=compute, **settings))
    scores = run.progress()["validation/score"]
    assert (scores < 0).all() and np.ptp(scores) > 0
    assert not any("ratio" in name for name in run.progress())
    best = Validation(run.task, None, 3, compute)(ris_agents.load(run.folder))
    assert best["validation/score"] == pytest.approx(scores.max())
