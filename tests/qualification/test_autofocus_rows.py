"""Each row of the qualification holds on a small flight, and fails when its method is broken."""

import pytest
from matplotlib.figure import Figure

from onboard import Settings
from onboard._offline.stripmap import contrast, fit
from onboard._offline.stripmap import method as stripmap
from onboard._qualification.echoes import Refocuser
from onboard._qualification.rows import autofocus, autofocus_frames, autofocus_gps
from onboard._stages.autofocus import evidence
from onboard._stages.autofocus.correction import PathCorrection


@pytest.fixture(scope="module", autouse=True)
def shared_images():
    """A row's sound and broken runs both image the same uncorrected echoes, so do that once for each path."""
    made, image = {}, Refocuser.image

    def once(self, method, settings, correction=None, region=None):
        if correction:
            return image(self, method, settings, correction, region)
        path = b"".join(sample.pose.position_m.tobytes() for leg in self.legs for sample in leg.poses)
        if (key := (path, method, settings, region)) not in made:
            made[key] = image(self, method, settings, None, region)
        return made[key]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Refocuser, "image", once)
        yield


def failing(outcome):
    outcome.plot(Figure())
    return [figure.name for figure in outcome.figures if not figure.holds]


def test_contrast_finds_both_accelerations(narrow, monkeypatch):
    assert not failing(autofocus.accelerations(narrow.echoes))
    near_third = lambda self, block, parts=contrast.ContrastEstimator._parts: parts(self, block)[:1]  # noqa: E731
    monkeypatch.setattr(contrast.ContrastEstimator, "_parts", near_third)
    assert "horizontal acceleration's error, RMS" in failing(autofocus.accelerations(narrow.echoes))


def test_the_live_stage_sharpens(narrow, monkeypatch):
    assert not failing(autofocus.sharpness(narrow.echoes))
    monkeypatch.setattr(PathCorrection, "apply", lambda self, block: block)
    assert "PSLR gained" in failing(autofocus.sharpness(narrow.echoes))


def test_a_poor_gps_gives_the_resolution_asked_only_with_autofocus(narrow):
    echoes = narrow.echoes
    before, after = map(autofocus._points, (echoes, autofocus.streamed(echoes)[0]))
    assert not failing(autofocus_gps.focus_and_place(before, after, 1, echoes.truth))
    assert failing(autofocus_gps.focus_and_place(before, before, 1, echoes.truth)) == ["along the track"]


def test_a_focused_scene_is_left_alone(narrow, monkeypatch):
    scenes = {"focused": narrow.echoes.along(narrow.echoes.true_path)}
    assert not failing(autofocus.harm(scenes))
    monkeypatch.setattr(evidence, "CONVINCING", 0)
    monkeypatch.setattr(autofocus, "_METHODS", ())
    monkeypatch.setattr(autofocus, "_FINE", Settings(resolution_m=2, looks=1))  # cheaper
    assert "runs that claim an error" in failing(autofocus.harm(scenes))


def test_map_drift_holds_and_fails_without_its_correction(wide, monkeypatch):
    name = "1 m, 13 looks: with autofocus, wider by"
    assert name not in failing(autofocus_frames.cases(wide.echoes, [(1, 13)]))
    monkeypatch.setattr(stripmap, "estimate", lambda *_: fit.PathErrorFit(0, None))
    assert name in failing(autofocus_frames.cases(wide.echoes, [(1, 13)]))


def test_radarsat_regains_its_contrast(shared_data, monkeypatch):
    blocks = [shared_data / "radarsat1" / "english-bay"]
    assert not failing(autofocus_frames.recovery(blocks, ["map-drift"]))
    monkeypatch.setattr(stripmap, "estimate", lambda *_: fit.PathErrorFit(0, None))
    assert "map-drift: lost contrast regained, worst block" in failing(
        autofocus_frames.recovery(blocks, ["map-drift"])
    )
