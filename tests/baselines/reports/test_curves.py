import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ris_baselines import Compute, Entry, Evaluation, evaluate, plots


class Trained:
    """A policy that validated where the reference earns `level`."""

    def __init__(self, values, level, reference="ao"):
        self.training_curve = {
            "step": [0, 10],
            "validation/served_rate": values,
            f"validation/ratio_to_{reference}": np.divide(values, level),
        }

    def predict(self, obs, **_):
        return np.ones(12), None


@pytest.fixture
def scored(small):
    return lambda **rows: evaluate(rows, small, count=1, schemes=False, compute=Compute(workers=1))


def heights(evaluation):
    return [line.get_ydata() for line in plots.training_curves(evaluation).lines]


def test_each_curve_is_a_share_of_the_reference_on_its_own_channels(scored, tmp_path):
    result = scored(a=Trained([1, 2], 2), b=[Trained([0, 4], 4), Trained([5, 10], 5)])
    assert result.curves["a"] == ([0, 10], [1, 2])
    result.save(tmp_path)
    for each in (result, Evaluation.load(tmp_path), pickle.loads(pickle.dumps(result))):
        assert_allclose(heights(each), [[0.5, 1], [0.5, 1.5], [1, 1]])


@pytest.mark.parametrize(
    "unknown",
    [
        Entry(Trained([0, 0], 1), curve=([0, 10], [7, 8])),
        Trained([7, 8], 2, "wmmse"),
        Trained([7, 8], np.nan),
    ],
)
def test_a_curve_gets_no_line_from_other_channels(scored, unknown):
    assert_allclose(heights(scored(own=unknown)), [[7, 8]])
    assert_allclose(heights(scored(own=unknown, a=Trained([0, 2], 3))), [[7, 8], [0, 2], [3, 3]])
