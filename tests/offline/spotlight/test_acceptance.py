"""What spotlight autofocus accepts as a sharper image."""

import numpy as np

from onboard._offline.spotlight import autofocus, phase


def test_gathering_speckle_toward_the_middle_is_no_focus_but_gathering_a_point_is():
    rng = np.random.default_rng(0)
    speckle = (rng.normal(size=(400, 2000, 2)) @ [1, 1j]).astype(np.complex64)
    gathered = speckle * np.sinc(np.linspace(-0.7, 0.7, 2000, dtype=np.float32))
    assert phase.entropy(speckle) - phase.entropy(gathered) > 0.1
    assert not autofocus._is_sharper(gathered, speckle)
    blurred, focused = speckle.copy(), speckle.copy()
    blurred[200, 800:1200] += 10
    focused[200, 1000] += 200
    assert autofocus._is_sharper(focused, blurred)
