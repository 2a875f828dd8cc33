"""Autofocus follows the aircraft through a GPS outage, and must let go of that when the fixes return."""

import numpy as np
import pytest

from onboard import Settings
from onboard._offline.refocus.job import RefocusJob
from onboard._offline.refocus.spool import store_legs
from onboard._offline.stripmap.method import refocus_stripmap
from onboard._qualification.rows.autofocus import streamed
from onboard._stages.autofocus.correction import moments
from tests.offline.stripmap.flights import NARROW, Flown


@pytest.fixture(scope="module")
def echoes():
    return Flown(NARROW | {"faults": [{"kind": "gps_outage", "at_s": 1.5, "duration_s": 3}]}).echoes


def error_mps(echoes, from_s, to_s):
    """The mean error of the velocity along the line of sight, which moves the map along the track."""
    path, errors_mps = echoes.true_path, []
    for block in echoes.blocks:
        if from_s < (t_s := moments(block)[-1]) < to_s:
            errors_mps.append(block.pose.axes @ (block.pose.velocity_mps - path(t_s, 1)) @ [0, 0.7, -0.7])
    return abs(np.mean(errors_mps))


def test_live_the_outages_error_ends_with_it(echoes):
    focused, _, _ = streamed(echoes)
    outage_mps = error_mps(echoes, 3, 4.4)
    assert outage_mps > 0.15
    assert error_mps(focused, 3, 4.4) < outage_mps / 2
    assert error_mps(focused, 5, 7) < outage_mps / 4


def test_after_the_flight_a_new_leg_starts_where_the_fixes_return(echoes, tmp_path):
    _, second = legs = store_legs(echoes.blocks, tmp_path)
    assert second.span_s[0] == pytest.approx(4.5, abs=0.1)
    result = refocus_stripmap(legs, "map-drift", job := RefocusJob(tmp_path, Settings()))
    assert result.found and any("the GPS was out" in alert.cause for alert in job.alerts)
    assert np.all(np.diff(result.error["t_ns"]) > 0)
