"""The one table of topics. A new topic is a message class and a line here."""

from typing import Literal, NamedTuple

from onboard.wire import _messages as m


class Topic(NamedTuple):
    """What the rest of the processor needs to know of a topic.

    Attributes:
        role: The radar sends "echoes", a navigation sensor sends "sensor", the processor publishes
            "product", and "control" goes both ways.
        array_types: The NumPy types that its third frame may be made from. It is decoded as the first.
        recorded: Whether a recording keeps it.
        stage: The built-in stage that makes it.
    """

    message: type[m.Message]
    role: Literal["echoes", "sensor", "control", "product"]
    array_types: tuple[str, ...] = ()
    recorded: bool = True
    stage: str | None = None


TOPICS = {
    topic.message.topic: topic
    for topic in (
        Topic(m.Radar, "echoes"),
        Topic(m.Pulses, "echoes"),  # its array's type follows its `format`
        Topic(m.Gps, "sensor"),
        Topic(m.Altimeter, "sensor"),
        Topic(m.Roll, "sensor"),
        Topic(m.End, "control"),
        Topic(m.Grid, "product", stage="synthesis"),
        Topic(m.Image, "product", ("<f4",), stage="synthesis"),
        Topic(m.ComplexImage, "product", ("<c8",), stage="synthesis"),
        Topic(m.Detections, "product", stage="mti"),
        Topic(m.Attitude, "product", stage="attitude"),
        Topic(m.Health, "product"),
        Topic(m.Tap, "product", ("<f4",), recorded=False),
    )
}


def _classes(*roles: str) -> tuple[type[m.Message], ...]:
    return tuple(topic.message for topic in TOPICS.values() if topic.role in roles)


SENSORS = _classes("sensor")
INPUTS = _classes("echoes", "sensor", "control")
PRODUCTS = _classes("product", "control")
