"""`orientation` against SciPy's rotations, and hovering against travel."""

import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator
from scipy.spatial.transform import Rotation

from onboard import wire
from onboard._geometry.beam import antenna_axis, elevation_axes
from onboard._geometry.earth import enu_axes, to_ecef, to_geodetic
from onboard._navigation.navigator import Navigator

START_NS = 1_800_000_000 * 10**9
ORIGIN_M, ENU = to_ecef(45.0, 7.0, 100.0), enu_axes(45.0, 7.0)
NED = np.array([ENU[1], ENU[0], -ENU[2]])
ARM_M = (0.3, -0.2, 0.5)


def stamp(t_s):
    return START_NS + np.rint(np.multiply(t_s, 1e9)).astype(np.int64)


def described(**keys):
    fixed = {"carrier_hz": 6e9, "sample_rate_hz": 1e8, "az_beamwidth_deg": 40, "el_beamwidth_deg": 50}
    usual = {"look": "right", "el_boresight_deg": 55, "waveform": wire.Compressed(5e7), "lever_arm_m": ARM_M}
    return wire.Radar(t_ns=0, **fixed, **usual | keys)


def navigated(north_m, angles_deg=None, until_s=8.0, oriented_s=8.0, **options):
    navigator = Navigator(0.0, **options)
    for t_s in np.arange(-1, until_s, 0.05):
        lat_deg, lon_deg, height_m = to_geodetic(ORIGIN_M + north_m(t_s) * ENU[1])
        velocity_mps = 0.0, float(north_m(t_s + 1e-4) - north_m(t_s - 1e-4)) / 2e-4, 0.0
        place = {"lat_deg": lat_deg, "lon_deg": lon_deg, "height_m": height_m, "position_sigma_m": 0.01}
        navigator.add(wire.Gps(t_ns=int(stamp(t_s)), vel_enu_mps=velocity_mps, **place), False)
        if angles_deg and t_s < oriented_s:
            roll, pitch, heading = angles_deg(t_s)
            keys = {"roll_deg": roll, "pitch_deg": pitch, "heading_deg": heading % 360}
            navigator.add(wire.Orientation(t_ns=int(stamp(t_s)), **keys), False)
    return navigator


def located(navigator, t_s, radar):
    return navigator.locate(stamp(t_s + np.array([-0.01, 0, 0.01])), int(stamp(t_s + 0.012)), radar)


def turned(roll_deg, pitch_deg, heading_deg):
    return Rotation.from_euler("ZYX", [heading_deg, pitch_deg, roll_deg], degrees=True)


@pytest.mark.parametrize("look", ["right", "left"])
@pytest.mark.parametrize("heading_deg", [-20.5, 60, 170, 250])  # through north, crabbing, and backward
@pytest.mark.parametrize("mount_deg", [None, (5.0, -8.0, 30.0), (0.0, 0.0, 180.0)])
def test_the_beam_and_the_lever_arm_turn_with_the_airframe(look, heading_deg, mount_deg):
    def angles_deg(t_s):
        return 4 + 3 * t_s, -9 + t_s, heading_deg + 20 * t_s

    navigator, t_s = navigated(lambda t_s: 5 * t_s, angles_deg, until_s=1.2), 1.02
    pose, position_m = located(navigator, t_s, described(look=look, mount_deg=mount_deg))
    for at_s, found_m in zip(t_s + np.array([-0.01, 0, 0.01]), position_m, strict=True):
        arm_m = turned(*angles_deg(at_s)).apply(ARM_M) @ NED
        assert found_m == pytest.approx(ORIGIN_M + 5 * at_s * ENU[1] + arm_m, abs=1e-4, rel=0)
    assert pose.velocity_mps == pytest.approx((position_m[2] - position_m[0]) / 0.02, abs=1e-3)

    antenna, down = turned(*angles_deg(t_s)) * turned(*mount_deg or (0, 0, 0)), np.radians(55)
    boresight = antenna.apply([0, np.sin(down) * (1 if look == "right" else -1), np.cos(down)]) @ NED
    assert elevation_axes(pose, *pose.antenna_rad, down)[0] == pytest.approx(boresight, abs=1e-5)
    along = antenna_axis(*pose.antenna_rad) @ pose.axes @ (antenna.apply([1, 0, 0]) @ NED)
    assert abs(along) == pytest.approx(1, abs=1e-9)
    assert abs(pose.antenna_rad[1]) <= np.pi / 2
    assert pose.side == np.sign(pose.axes[1] @ ENU[0])


def test_it_is_awaited_then_held_and_lapses_after_two_seconds():
    navigator = navigated(lambda t_s: 5 * t_s, lambda _: (10, 0, 30), oriented_s=1.01)
    assert navigator.is_final(int(stamp(0.9)), int(stamp(0)))
    assert not navigator.is_final(int(stamp(1.5)), int(stamp(2.9)))
    assert navigator.is_final(int(stamp(1.5)), int(stamp(3.1)))
    assert located(navigator, 2.9, described())[0].antenna_rad == pytest.approx(
        (0, np.radians(-30)), abs=1e-4
    )
    pose, position_m = located(navigator, 3.1, described())
    assert (pose.antenna_rad, pose.roll_rad) == (None, 0)
    assert (position_m == located(navigated(lambda t_s: 5 * t_s), 3.1, described())[1]).all()


# North at 2 m/s, a drift back and forth by half a metre from 2 s to 5 s, and on again.
stop_and_go_m = PchipInterpolator([-2, 1, 2, 3, 4, 4.5, 5, 6, 9], [-3, 3, 4, 3.5, 3.9, 3.7, 4, 6, 12])


def test_a_hover_has_no_pose_however_it_drifts():
    navigator, times_s = navigated(stop_and_go_m), np.arange(0, 7, 0.1) + 0.05
    radar = described(lever_arm_m=None)
    moving = np.array([located(navigator, t_s, radar)[0] is not None for t_s in times_s])
    assert moving[(times_s < 1.9) | (times_s > 5.2)].all()
    assert not moving[(times_s > 2.1) & (times_s < 4.9)].any()


def test_a_fixed_grid_gets_a_hovers_poses_facing_as_before():
    navigator = navigated(stop_and_go_m, any_path=True)
    poses = [located(navigator, t_s, described(lever_arm_m=None))[0] for t_s in np.arange(0, 3, 0.1)]
    assert poses[-1].hovering and not poses[10].hovering
    assert all(pose.axes[0] @ ENU[1] > 0.999 and pose.speed_mps > 0 for pose in poses)
