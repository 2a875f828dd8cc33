"""Raw pulses out, as SigMF with the navigation in a CSV file beside it. Receivers are its channels."""

import csv
import hashlib
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import msgspec
import numpy as np

from onboard import wire
from onboard._errors import OnboardError
from onboard._io.disk import refuse_existing
from onboard._io.recording.entries import Entry
from onboard._io.sources.description import RADAR_KEYS
from onboard._io.sources.sigmf import ARCHIVE, DATA, EXTENSION_VERSION, META
from onboard._version import __version__
from onboard.wire._messages import by_receiver
from onboard.wire._topics import SENSORS

_NAVIGATION = ".navigation.csv"
# A key of `gps` names its own column, and another sensor's follows its topic, but for these.
_RENAMED = {
    "vel_enu_mps": ("vel_east_mps", "vel_north_mps", "vel_up_mps"),
    "altimeter_height_m": ("agl_m",),
    "altimeter_sigma_m": ("agl_sigma_m",),
    "roll_roll_deg": ("beam_roll_deg",),
    **{f"orientation_{angle}": (angle,) for angle in ("roll_deg", "pitch_deg", "heading_deg")},
}


def _columns(sensor: type[wire.Message]) -> dict[str, tuple[str, ...]]:
    """The CSV columns of each key of a sensor's own."""
    prefix = "" if sensor is wire.Gps else f"{sensor.topic}_"
    keys = (key for key in sensor.__struct_fields__ if key not in wire.Message.__struct_fields__)
    return {key: _RENAMED.get(prefix + key, (prefix + key,)) for key in keys}


def export_sigmf(entries: Iterable[Entry], name: Path) -> tuple[list[Path], int]:
    """Write NAME.sigmf-meta, NAME.sigmf-data and NAME.navigation.csv. Returns them and the pulses' count.

    Nothing is overwritten, and an export that fails leaves nothing behind.
    """
    stem = name.with_suffix("") if name.suffix in (META, DATA, ARCHIVE) else name
    if stem.is_dir():
        raise OnboardError(f"{stem} is a folder: give a name for the files, such as {stem / 'flight'}")
    paths = [stem.with_name(stem.name + suffix) for suffix in (META, DATA, _NAVIGATION)]
    refuse_existing(paths)
    stem.parent.mkdir(parents=True, exist_ok=True)
    with ExitStack() as undo:
        with ExitStack() as opened:
            files: list[IO[Any]] = []
            for path in paths:
                file = path.open("x", newline="") if path is paths[2] else path.open("xb")
                files.append(opened.enter_context(file))
                undo.callback(path.unlink)
            export = _SigmfWriter(*files)
            for entry in entries:
                export.take(entry)
            export.finish(paths[2].name)
        undo.pop_all()
    return paths, export.pulses


class _SigmfWriter:
    """The metadata is written as it comes, a capture for each batch, so memory stays flat."""

    def __init__(self, meta: IO[bytes], data: IO[bytes], navigation: IO[str]) -> None:
        self.pulses = self._samples = 0
        self._meta, self._data = meta, data
        self._columns = {sensor.topic: _columns(sensor) for sensor in SENSORS}
        header = [name for keys in self._columns.values() for names in keys.values() for name in names]
        self._navigation = csv.DictWriter(navigation, ["t_ns", *header], lineterminator="\n")
        self._navigation.writeheader()
        self._digest = hashlib.sha512()
        self._radars: list[wire.Radar] = []
        self._described: dict[str, Any] | None = None
        self._kind: tuple[str, float, int] | None = None
        self._first_ns = 0
        meta.write(b'{\n"captures": [')

    def take(self, entry: Entry) -> None:
        if isinstance(entry, wire.Radar):
            self._radars = [*self._radars[-8:], entry]
        elif isinstance(entry, wire.Pulses):
            # As in the processor, a description holds from its own time on.
            if radar := next((each for each in reversed(self._radars) if each.t_ns <= entry.t_ns), None):
                self._capture(entry, radar)
        elif isinstance(entry, SENSORS):
            row = {"t_ns": entry.t_ns}
            for key, names in self._columns[entry.topic].items():
                value = getattr(entry, key)
                row.update(zip(names, (value or ()) if names[1:] else [value], strict=False))
            self._navigation.writerow(row)

    def _capture(self, pulses: wire.Pulses, radar: wire.Radar) -> None:
        kind = pulses.format, radar.sample_rate_hz, pulses.receivers or 1
        if self._kind is None:
            self._kind, self._first_ns = kind, pulses.t_ns
        if self._kind != kind:
            what = "sample rate or format" if self._kind[2] == kind[2] else "number of receivers"
            raise OnboardError(
                f"the {what} changes {(pulses.t_ns - self._first_ns) / 1e9:.6f} s into this "
                "span, and a SigMF file has only one: export each side by itself, with --from and --to"
            )
        keys = msgspec.structs.asdict(pulses)
        capture = {
            "core:sample_start": self._samples,
            "core:datetime": f"{np.datetime64(pulses.t_ns, 'ns')}Z",
            "core:frequency": radar.carrier_hz,
            "onboard:pulses": {
                key: value
                for key, value in keys.items()
                if value is not None and key not in ("v", "seq", "sent_ns", "run", "array")
            },
        }
        described = {key: getattr(radar, key) for key in RADAR_KEYS if getattr(radar, key) is not None}
        if described != self._described:
            capture["onboard:radar"] = self._described = described
        self._meta.write((b",\n" if self.pulses else b"\n") + msgspec.json.encode(capture))
        content = np.ascontiguousarray(by_receiver(pulses.array).transpose(1, 2, 0, 3)).data
        self._data.write(content)
        self._digest.update(content)
        self.pulses += len(pulses.pulse_t_ns)
        self._samples += len(pulses.pulse_t_ns) * pulses.samples

    def finish(self, navigation: str) -> None:
        if self._kind is None:
            raise OnboardError("there is no pulse to export that a `radar` message describes")
        common = {
            "core:version": "1.2.0",
            "core:datatype": f"{self._kind[0]}_le",
            "core:sample_rate": self._kind[1],
            **({"core:num_channels": self._kind[2]} if self._kind[2] > 1 else {}),
            "core:sha512": self._digest.hexdigest(),
            "core:recorder": f"onboard {__version__}",
            "core:description": "Radar echoes, pulse after pulse. Each capture is a batch of pulses.",
            "core:extensions": [{"name": "onboard", "version": EXTENSION_VERSION, "optional": True}],
            "onboard:navigation": navigation,
        }
        self._meta.write(b'\n],\n"annotations": [],\n"global": ')
        self._meta.write(msgspec.json.format(msgspec.json.encode(common)) + b"\n}\n")
