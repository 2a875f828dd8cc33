import numpy as np

from onboard._kernels import choice
from tests.stages.outings import Outing


def test_an_area_is_the_same_on_both_back_ends(pretend, monkeypatch):
    outing = Outing(lambda t_s: (0, 4 * t_s - 6, 20), 3, [(22, 0)])
    expected = outing.process(area_m=(20, -2, 24, 2)).power
    pretend()
    monkeypatch.setattr(choice, "missing", lambda: None)
    monkeypatch.setattr(choice, "_checked_device", lambda: "it")
    made = outing.process(area_m=(20, -2, 24, 2), backend="gpu")
    assert made.summary["backend"] == "gpu"
    assert np.abs(made.power - expected).max() < 2e-3 * expected.max()
