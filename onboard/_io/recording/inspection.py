"""The report on a recording: what it holds, and what is damaged, missing or against the protocol."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

from onboard import wire
from onboard._io.recording import layout
from onboard._io.recording.entries import decode_record
from onboard._io.recording.reader import RecordedMessage, Recording
from onboard._io.validation.findings import StreamReport
from onboard._io.validation.form import INPUT_CLASSES
from onboard._io.validation.stream import StreamValidator
from onboard._settings import Settings
from onboard._stages.intake.navigation_watch import NO_GROUND
from onboard._text.escaping import printable
from onboard._text.times import utc_text
from onboard.pipeline import Block
from onboard.pipeline._alerts import Alert
from onboard.pipeline._graph import LEVEL_STAGES
from onboard.wire._messages import SECOND_NS
from onboard.wire._topics import TOPICS

if TYPE_CHECKING:
    from onboard._io.sources import ReplaySource

_LISTED_DROPS = 20


def inspect_source(source: "ReplaySource", typed: dict[str, Any]) -> StreamReport:
    """The report on what a replay would send. `typed` has the settings that the user gave."""
    validator = StreamValidator(_settings(source.settings, typed, source.notes), dated=False)
    for entry in source:
        if isinstance(entry, wire.Message):
            validator.take_frames(wire.encode(entry))
        else:
            validator.forecast.take(entry)
    report = validator.report(expect_pulses=source.level == "raw")
    report.facts = {"source": source.description} | report.facts
    report.warnings[:0] = source.notes
    # A log need not hold the ground's height: that is for a flag to give.
    _count_as_faults(report, but_for=NO_GROUND[0] if source.needs_ground else None)
    return report


def _count_as_faults(report: StreamReport, but_for: str | None = None) -> None:
    """Something is wrong with a flight that cannot be imaged."""
    reasons = (text for text in report.no_image if text.partition(";")[0] != but_for)
    report.faults += [text for text in reasons if text not in report.faults]


def _settings(recorded: dict[str, Any], typed: dict[str, Any], notes: list[str]) -> Settings:
    chosen = {key: value for key, value in recorded.items() if key in Settings.__struct_fields__} | typed
    if chosen.get("dem") and not Path(str(chosen["dem"])).is_file():
        notes.append(f"it was recorded with the DEM {chosen.pop('dem')}, which is not here: give --dem")
    return Settings(**chosen)


def inspect_recording(path: Path, typed: dict[str, Any]) -> StreamReport:
    """Reads every byte, so that damage is found. The `typed` settings take the place of the recorded ones."""
    recording = Recording(path)
    opening = recording.opening
    notes: list[str] = []
    contents = _RecordingContents(StreamValidator(_settings(opening.settings, typed, notes)), opening.level)
    for record in recording.records():
        contents.take(record)
    report = contents.validator.report(expect_pulses=opening.level == "raw")
    size = sum(part.stat().st_size for part in recording.parts.values())
    defaults = msgspec.to_builtins(Settings())
    chosen = [f"{key}={value}" for key, value in opening.settings.items() if value != defaults.get(key)]
    summary = recording.closing.summary if recording.closing else None
    report.facts = {
        "recording": f"{opening.level} pulses, by onboard {opening.onboard}, in format {opening.format}",
        "files": f"{len(recording.parts)}, from part {opening.part}, {size / 1e6:,.1f} MB",
        "settings": ", ".join(chosen) or "the defaults",
        **({"stages": "; ".join(opening.stage_texts)} if opening.stage_texts else {}),
        **report.facts,
        **contents.facts(),
    }
    report.figures |= {
        **msgspec.to_builtins(opening),
        "files": [str(part) for part in recording.parts.values()],
        "stages": opening.stage_texts,
        "products": dict(contents.products),
        "own_topics": dict(contents.own_topics),
        "block_rows": contents.rows,
        "pulses_dropped": contents.dropped_pulses,
        "summary": summary,
    }
    report.faults[:0] = [*recording.faults, *contents.drops(), *_run_losses(summary or {})]
    report.warnings[:0] = notes
    _count_as_faults(report)
    if summary:
        report.facts["run"] = (
            f"ended by {summary.get('ended_by')}, on the {summary.get('backend')} back end, with "
            f"{summary.get('pulses_received')} pulses received and {summary.get('pulses_lost')} lost"
        )
        if summary.get("no_image"):
            report.facts["run's image"] = f"none: {summary['no_image']}"
        if opening.level != "raw":  # its blocks keep whatever spoilt them, and can no longer show it
            told = (
                alert for alert in summary.get("alerts", ()) if alert.get("source") in ("intake", "compress")
            )
            texts = [Alert(source="", cause=alert["cause"], cure=alert.get("cure")).text for alert in told]
            report.warnings += [text for text in texts if text not in [*report.warnings, *report.no_image]]
    return report


def _run_losses(summary: dict[str, Any]) -> list[str]:
    """What the processor itself dropped, which makes a replay's products differ from the recorded ones."""
    losses = []
    if shed := summary.get("lost_by_cause", {}).get("overload"):
        losses.append(f"the run dropped {shed:,} pulses under overload")
    for name, stage in summary.get("stages", {}).items():
        if name != LEVEL_STAGES["raw"] and stage.get("lost"):
            losses.append(f"the run's {name} stage dropped {stage['lost']:,} pulses or rows")
    if summary.get("restarts"):
        losses.append(f"the run restarted workers: {summary['restarts']}")
    return [f"{text}, so a replay will not give the same products" for text in losses]


class _RecordingContents:
    def __init__(self, validator: StreamValidator, level: str) -> None:
        self.validator, self._level = validator, level
        self.products: Counter[str] = Counter()
        self.own_topics: Counter[str] = Counter()
        self.rows = self.dropped_pulses = 0
        self._blocks: tuple[int, Any] | None = None  # the first one's time, and the last one
        self._spans: list[tuple[layout.Dropped, int]] = []  # each with its last time
        self._unlisted = 0

    def take(self, record: RecordedMessage) -> None:
        if record.topic == layout.DROPPED:
            self._drop(msgspec.msgpack.decode(record.frames[0], type=layout.Dropped))
        elif record.topic in (layout.BLOCK, layout.REFUSED):
            entry = decode_record(record)
            self.validator.forecast.take(entry)
            if not isinstance(entry, Block):
                self.validator.refuse(str(entry))
            elif entry.rows:
                self.rows += entry.rows
                self._blocks = (self._blocks[0] if self._blocks else record.t_ns, entry)
        elif record.topic == layout.CARRIED:
            if self.validator.radar is None:
                self.validator.take_frames([b"radar", *record.frames])
        elif record.topic == "end" and self._level != "raw":
            pass  # it was recorded before the last blocks
        elif record.topic in INPUT_CLASSES:
            self.validator.take_frames([record.topic.encode(), *record.frames])
        else:
            counts = self.products if record.topic in TOPICS else self.own_topics
            counts[printable(record.topic)] += 1

    def _drop(self, drop: layout.Dropped) -> None:
        self.dropped_pulses += drop.pulses
        for index, (span, last_ns) in enumerate(self._spans):
            if (span.topic, span.cause) == (drop.topic, drop.cause) and abs(drop.t_ns - last_ns) < SECOND_NS:
                span.pulses += drop.pulses
                self._spans[index] = (span, drop.t_ns)
                return
        if len(self._spans) < _LISTED_DROPS:
            self._spans.append((drop, drop.t_ns))
        else:
            self._unlisted += 1

    def drops(self) -> list[str]:
        lines = []
        for span, last_ns in self._spans:
            what = f"{span.pulses:,} pulses" if span.pulses else f"{span.topic} messages"
            when = f" from {utc_text(span.t_ns)} to {utc_text(last_ns)}" if span.t_ns else ""
            lines.append(f"{what} were dropped{when}, because {span.cause}")
        more = f"{self._unlisted:,} later messages were dropped too; in all, {self.dropped_pulses:,} pulses"
        return [*lines, more] if self._unlisted else lines

    def facts(self) -> dict[str, str]:
        facts = {}
        if self._blocks:
            first_ns, last = self._blocks
            facts["blocks"] = f"{self.rows:,} rows of {last.sensor.gates} gates"
            facts["time"] = f"{(last.t_ns[-1] - first_ns) / 1e9:.3f} s from {utc_text(first_ns)}"
        facts["products"] = _counted(self.products) or "none"
        if self.own_topics:
            facts["own topics"] = _counted(self.own_topics)
        return facts


def _counted(topics: Counter[str]) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in topics.items())
