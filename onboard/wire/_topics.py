"""The one table of topics. A new topic is a message class and a line here."""

from typing import Literal, NamedTuple

from onboard.wire import _messages as m
from onboard.wire._sicd import SicdLines


class Topic(NamedTuple):
    """What the rest of the processor needs to know of a topic.

    Attributes:
        role: The radar sends "echoes", a navigation sensor sends "sensor", the processor publishes
            "product", and "control" goes both ways.
        recorded: Whether a recording keeps it.
        stage: The built-in stage that makes it.
        rates_hz: The least and the greatest rate at which the protocol lets a sensor send.
    """

    message: type[m.Message]
    role: Literal["echoes", "sensor", "control", "product"]
    recorded: bool = True
    stage: str | None = None
    rates_hz: tuple[float, float] | None = None


TOPICS = {
    topic.message.topic: topic
    for topic in (
        Topic(m.Radar, "echoes"),
        Topic(m.Pulses, "echoes"),
        Topic(m.Gps, "sensor", rates_hz=(1, 100)),
        Topic(m.Altimeter, "sensor", rates_hz=(1, 100)),
        Topic(m.Roll, "sensor"),
        Topic(m.Orientation, "sensor", rates_hz=(1, 400)),
        Topic(m.End, "control"),
        Topic(m.Grid, "product", stage="synthesis"),
        Topic(m.Image, "product", stage="synthesis"),
        Topic(m.ComplexImage, "product", stage="synthesis"),
        Topic(SicdLines, "product", recorded=False, stage="synthesis"),
        Topic(m.Preview, "product", recorded=False, stage="synthesis"),
        Topic(m.Detections, "product", stage="mti"),
        Topic(m.Tracks, "product", stage="mti"),
        Topic(m.Attitude, "product", stage="attitude"),
        Topic(m.Health, "product"),
        Topic(m.Tap, "product", recorded=False),
    )
}


def _classes(*roles: str) -> tuple[type[m.Message], ...]:
    return tuple(topic.message for topic in TOPICS.values() if topic.role in roles)


SENSORS = _classes("sensor")
RADAR_AND_SENSORS: tuple[type[m.Message], ...] = (m.Radar, *SENSORS)
INPUTS = _classes("echoes", "sensor", "control")
PRODUCTS = _classes("product", "control")
