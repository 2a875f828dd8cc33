"""The alerts of last resort, for a run that makes no image and whose stages do not say why."""

from onboard import Processor, Settings
from onboard.pipeline import Stage
from tests.runtime import radar


class Swallower(Stage):
    after = "intake"

    def process(self, block):
        return ()


def test_pulses_that_lead_to_nothing_are_told_of_while_they_come_and_at_the_end(caplog):
    processor, told_s = Processor(Settings(backend="cpu"), stages=[Swallower]), None
    for message in radar.flight(18, batch=500):
        processor.feed(message.frames())
        told_s = told_s or ("no stage says why" in caplog.text and message.due_s)
    assert 14 < told_s < 17  # 10 s, and three passes of the beam
    (alert,) = (each for each in processor.summary["alerts"] if each["source"] == "run")
    assert processor.summary["no_image"].startswith(alert["cause"])
    assert radar.stamp(14) < alert["from_ns"] < alert["to_ns"] < radar.stamp(18)


def test_a_short_run_that_leads_to_nothing_is_told_at_its_end():
    with Processor(Settings(backend="cpu"), stages=[Swallower]) as processor:
        for message in radar.flight(0.5):
            processor.feed(message.frames())
    assert "no stage says why" in processor.summary["no_image"]
    assert processor.summary["no_image"] in processor.summary["notes"]


def test_navigation_without_pulses_is_told_of_while_it_comes():
    processor = Processor(Settings(backend="cpu"))
    for message in radar.changed(radar.flight(13, batch=500), "pulses", lambda _: None)[:-1]:
        processor.feed(message.frames())
    assert [note.split(";")[0] for note in processor.summary["notes"]] == [
        "nothing is imaged while no pulses come"
    ]
