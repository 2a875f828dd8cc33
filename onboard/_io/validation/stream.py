"""The protocol's rules that span messages: counters, clocks, rates and order."""

import difflib
import math
import statistics
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from onboard import wire
from onboard._io.validation import form
from onboard._io.validation.findings import FindingCounter, StreamReport
from onboard._io.validation.forecast import Forecast
from onboard._io.validation.levels import SampleLevels
from onboard._navigation.clocks import is_clock_alert
from onboard._settings import Settings
from onboard._text.times import utc_text
from onboard.pipeline._statistics import INPUT_LOSSES
from onboard.wire._messages import SECOND_NS, receivers_m
from onboard.wire._topics import SENSORS, TOPICS

_SENSORS = [kind.topic for kind in SENSORS]
_recent = partial(deque[float], maxlen=2000)


@dataclass
class _TopicArrivals:
    count: int = 0
    last: Any = None
    missed: int = 0
    steps_s: deque[float] = field(default_factory=_recent)
    late_s: deque[float] = field(default_factory=_recent)  # behind the topic that is furthest on

    @property
    def rate_hz(self) -> float | None:
        return 1 / statistics.median(self.steps_s) if self.steps_s else None


class StreamValidator:
    """Takes a stream's messages in order, in bounded memory, and reports on them.

    Args:
        settings: Those of the run whose alerts are foreseen.
    """

    def __init__(self, settings: Settings | None = None, dated: bool = True) -> None:
        """`dated` is false for files, whose times may count from any start."""
        settings, self._dated = settings or Settings(), dated
        self.forecast = Forecast(settings)
        self.faults, self.warnings = FindingCounter(), FindingCounter()
        self._malformed = FindingCounter()
        self.ended = False
        self._offset_ns = round(settings.time_offset_s * SECOND_NS)
        self._topics = {topic: _TopicArrivals() for topic in form.INPUT_CLASSES}
        self._levels = SampleLevels()
        self.radar: wire.Radar | None = None
        self._radar_seen_ns: int | None = None
        self._latest_ns: dict[str, int] = {}
        self._refused = self._pulses = self._lost = self._gaps = self._restarts = self._bytes = 0
        self._first_ns: int | None = None
        self._data_s, self._intervals_s = 0.0, _recent()

    def take_frames(self, frames: Sequence[Any]) -> wire.Message | None:
        topic = bytes(frames[0])[:40].decode("ascii", "replace")
        if topic not in form.INPUT_CLASSES:
            close = difflib.get_close_matches(topic.lower().strip("\0 "), list(form.INPUT_CLASSES), 1)
            hint = f"; was {close[0]} meant?" if close else ""
            self.warnings.add(f"the topic {topic!r} is not an input, and is ignored{hint}")
            return None
        self._topics[topic].count += 1
        if self._topics[topic].count <= 2:
            for text in form.near_misses(topic, frames):
                self.warnings.add(text)
        try:
            message = wire.decode(frames)
        except wire.WireError as error:
            self.refuse(*form.flaws(frames, error))
            self.forecast.take(error)
            return None
        assert message
        self._take(message)
        self.forecast.take(message)
        return message

    def refuse(self, *causes: str) -> None:
        self._refused += 1
        for cause in causes:
            self._malformed.add(cause)

    def _take(self, message: Any) -> None:
        name, topic = message.topic, self._topics[message.topic]
        if isinstance(message, wire.End):
            self._take_end(message)
            return
        if self.ended:
            self.faults.add(f"{name} comes after end, which nothing may follow")
        if self._dated and message.t_ns < 1e17 and (name != "radar" or message.t_ns):
            self.faults.add(f"{name}: t_ns is {message.t_ns}, which is not nanoseconds since 1970")
        last, topic.last = topic.last, message
        if last and _restarted(last, message):
            self._restarts += name == "pulses"
            self._latest_ns.clear()
            self._radar_seen_ns = last = None
        if last and not self._check_order(topic, last, message):
            topic.last = last if 0 <= last.t_ns - message.t_ns < SECOND_NS else message
            return
        if isinstance(message, wire.Radar):
            self.radar, self._radar_seen_ns = message, None
            return
        self._take_time(topic, message)
        if isinstance(message, wire.Pulses):
            self._take_pulses(last, message)

    def _check_order(self, topic: _TopicArrivals, last: wire.Message, message: wire.Message) -> bool:
        name, steps, step_s = message.topic, message.seq - last.seq, (message.t_ns - last.t_ns) / SECOND_NS
        if step_s < 0 or (step_s == 0 and name != "radar"):
            if steps == 0 and step_s == 0:
                self.faults.add(f"{name}: a message is repeated")
            else:
                self.faults.add(f"{name} is not in time order: t_ns steps by {step_s:.3g} s, with no new run")
            return False
        if steps <= 0:
            self.faults.add(f"{name}: seq goes from {last.seq} to {message.seq}, but must count by one")
        topic.missed += max(steps - 1, 0)
        if step_s:
            topic.steps_s.append(step_s)
        if name != "radar" and step_s > max(5 * topic.steps_s[0], 2):
            self.warnings.add(f"{name}: nothing for {step_s:.3g} s, up to {utc_text(message.t_ns)}")
        return True

    def _take_time(self, topic: _TopicArrivals, message: Any) -> None:
        is_pulses = isinstance(message, wire.Pulses)
        now_ns = message.pulse_t_ns[-1] if is_pulses else message.t_ns - self._offset_ns
        self._latest_ns[message.topic] = now_ns
        topic.late_s.append((max(self._latest_ns.values()) - now_ns) / SECOND_NS)
        if is_pulses:
            self._radar_seen_ns = self._radar_seen_ns or now_ns
            if message.t_ns - self._radar_seen_ns > 1.5 * SECOND_NS and self.radar:
                self.faults.add(
                    "radar does not come every second, so a processor that joins late cannot start"
                )
                self._radar_seen_ns = now_ns

    def _take_pulses(self, last: wire.Pulses | None, pulses: wire.Pulses) -> None:
        times, radar = pulses.pulse_t_ns, self.radar
        self._pulses += len(times)
        self._bytes += pulses.array.nbytes
        if self._first_ns is None:
            self._first_ns = times[0]
        self._levels.take(pulses, radar.full_scale_counts if radar else None)
        before_ns = times[0]
        if last:
            jump = pulses.first - last.first - len(last.pulse_t_ns)
            before_ns = last.pulse_t_ns[-1]
            if jump < 0:
                self.faults.add(
                    f"pulses: first is {pulses.first} after {len(last.pulse_t_ns)} pulses from {last.first}, "
                    "but it must count pulses"
                )
            elif times[0] <= before_ns:
                self.faults.add("pulses: a batch begins before the last one's final pulse")
            elif jump:
                self._lost, self._gaps = self._lost + jump, self._gaps + 1
            elif self._intervals_s and times[0] - before_ns > 10e9 * self._intervals_s[-1]:
                pause_s = (times[0] - before_ns) / SECOND_NS
                self.warnings.add(f"pulses pause for {pause_s:.3g} s, though first shows none lost")
        if abs(times[-1] - before_ns) < 60 * SECOND_NS:
            self._data_s += (times[-1] - before_ns) / SECOND_NS
        if len(times) > 1:
            self._intervals_s.append((times[-1] - times[0]) / (len(times) - 1) / SECOND_NS)
        elif last and pulses.first > last.first:
            self._intervals_s.append((times[0] - last.t_ns) / (pulses.first - last.first) / SECOND_NS)
        if (
            radar
            and radar.t_ns <= pulses.t_ns
            and (count := pulses.receivers or 1) != len(receivers_m(radar))
        ):
            self.faults.add(
                f"pulses: receivers is {count}, but receivers_m lists {len(radar.receivers_m or ())}, "
                "so they count as lost"
            )
        if radar is None and pulses.seq == 0:
            self.faults.add("the first pulses come before any sound radar message, so they count as lost")
        elif radar and radar.t_ns > pulses.t_ns and (pulses.seq == 0 or radar.t_ns - pulses.t_ns > SECOND_NS):
            self.faults.add("radar's t_ns is later than the pulses that follow it, so they count as lost")

    def _take_end(self, end: wire.End) -> None:
        last = self._topics["pulses"].last
        if not self.ended and last and end.pulses_sent is not None and not self._restarts:
            if end.pulses_sent < self._pulses + self._lost:
                self.faults.add(f"end: pulses_sent is {end.pulses_sent:,}, but {self._pulses:,} pulses came")
            elif (tail := end.pulses_sent - last.first - len(last.pulse_t_ns)) > 0:
                self._lost, self._gaps = self._lost + tail, self._gaps + 1
        self.ended = True

    def report(self, expect_pulses: bool = True, live: bool = False) -> StreamReport:
        """Call it once. `live`: the stream was joined in flight, and may go on."""
        no_image, alerts, contradictions = self.forecast.outlook(whole=self.ended or not live)
        if self._has_only_sensors and live:
            no_image = []
        joining = [INPUT_LOSSES[name][0] for name in ("undescribed", "before_joining")] if live else []
        others = [
            alert.text for alert in alerts if alert not in contradictions and alert.cause not in joining
        ]
        other_clock = any(is_clock_alert(alert.cause) for alert in contradictions)
        checks = {
            "the messages are well formed": self._malformed.lines(),
            "times and counters are in order": self.faults.lines(),
            "the topics that are needed come": list(self._absences(expect_pulses)),
            "the sensors agree": [each.text for each in contradictions],
            "the topics keep time": list(self._timing_faults(other_clock)),
        }
        faults = [text for found in checks.values() for text in found]
        warnings = [*self.warnings.lines(), *self._stream_warnings(), *others]
        reasons = [alert.text for alert in no_image]
        return StreamReport(dict(self._facts()), self._figures(), faults, warnings, reasons, checks)

    def _figures(self) -> dict[str, Any]:
        return {
            "messages": {name: topic.count for name, topic in self._topics.items() if topic.count},
            "rates_hz": {name: topic.rate_hz for name, topic in self._topics.items() if topic.steps_s},
            "messages_refused": self._refused,
            "pulses": self._pulses,
            "pulses_lost": self._lost,
            "gaps": self._gaps,
            "restarts": self._restarts,
            "data_s": self._data_s,
            "prf_hz": self._prf_hz,
            "clipped_share": self._levels.clipped_share if self._pulses else None,
        }

    @property
    def _prf_hz(self) -> float | None:
        return 1 / statistics.fmean(self._intervals_s) if self._intervals_s else None

    def _facts(self) -> Iterator[tuple[str, str]]:
        if radar := self.radar:
            yield (
                "radar",
                f"{radar.carrier_hz / 1e9:.4g} GHz, {radar.waveform.__struct_config__.tag}, sampled at "
                f"{radar.sample_rate_hz / 1e6:.5g} MHz, looking {radar.look}, "
                + ("calibrated" if radar.calibration else "not calibrated"),
            )
        if (last := self._topics["pulses"].last) and self._first_ns is not None:
            rate = f", at {self._prf_hz:,.1f} Hz" if self._prf_hz else ""
            load = f", {self._bytes / self._data_s / 1e6:.3g} MB/s" if self._data_s > 0 else ""
            yield "pulses", f"{self._pulses:,} of {last.samples} {last.format} samples{rate}{load}"
            yield "time", f"{self._data_s:.3f} s from {utc_text(self._first_ns)}"
            yield "gaps", f"{self._gaps:,}, with {self._lost:,} pulses lost; {self._restarts} restarts"
            yield "samples", self._levels.fact()
            if radar and radar.receivers_m and (levels_db := self._levels.receivers_db):
                places = ", ".join(f"{each:g}" for each in radar.receivers_m)
                yield (
                    "receivers",
                    f"at {places} m, with levels of {', '.join(f'{each:g}' for each in levels_db)} dB",
                )
        for name in _SENSORS:
            if (topic := self._topics[name]).last:
                rate = f" at {topic.rate_hz:.3g} Hz" if topic.rate_hz else ""
                late_s = max(topic.late_s)
                yield name, f"{topic.count:,} messages{rate}, up to {late_s:.3f} s behind the stream"

    @property
    def _has_only_sensors(self) -> bool:
        """A front-end may carry only the sensors, for a second --source."""
        counts = {name: topic.count for name, topic in self._topics.items()}
        return not (counts["radar"] or counts["pulses"]) and any(counts[name] for name in _SENSORS)

    def _absences(self, expect_pulses: bool) -> Iterator[str]:
        if expect_pulses and not self._topics["pulses"].count and not self._has_only_sensors:
            yield "no pulses came"
        if self._topics["pulses"].count and not self._topics["radar"].count:
            yield "no radar message came, so every pulse counts as lost; send one first, and then each second"

    def _timing_faults(self, clocks_differ: bool) -> Iterator[str]:
        for name, topic in self._topics.items():
            least_hz, most_hz = TOPICS[name].rates_hz or (0, math.inf)
            if topic.rate_hz and not 0.95 * least_hz <= topic.rate_hz <= 1.05 * most_hz:
                yield f"{name} comes at {topic.rate_hz:.3g} Hz, outside {least_hz:g} to {most_hz:g} Hz"
            if not clocks_differ and topic.late_s and max(topic.late_s) > 1:
                yield f"{name} came up to {max(topic.late_s):.3g} s behind the other topics; the limit is 1 s"

    def _stream_warnings(self) -> Iterator[str]:
        for name, topic in self._topics.items():
            if topic.missed:
                yield f"{name}: seq skips {topic.missed:,} messages, lost on the way or miscounted"
        if self._lost:
            yield f"{self._lost:,} pulses are missing, in {self._gaps:,} gaps"
        if not self._topics["pulses"].last:
            return
        radar = self.radar
        dechirped = radar is not None and isinstance(radar.waveform, wire.Fmcw)
        yield from self._levels.warnings(dechirped)
        if radar and not dechirped and getattr(radar.waveform, "bandwidth_hz", 0) > radar.sample_rate_hz:
            yield "the waveform's bandwidth_hz is more than sample_rate_hz"


def _restarted(last: Any, message: Any) -> bool:
    if None not in (last.run, message.run):
        return bool(last.run != message.run)
    return message.seq == 0 < last.seq and getattr(message, "first", 0) <= getattr(last, "first", 0)
