"""The files that grow by records: attitude.csv and the detections. Each is whole after every write."""

from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from onboard import wire
from onboard._io.disk import write_at, write_whole
from onboard._io.sinks import stanag4607
from onboard._io.sinks.dwells import DwellSequence
from onboard._io.sinks.flight_statistics import FlightStatistics
from onboard._io.sinks.sink import Sink
from onboard._json import to_json


class AppendingSink(Sink):
    """One file that begins with `head`, and whose `tail` is kept at its end."""

    head = tail = b""
    reserve_bytes = 4096
    _size = 0  # without the tail
    _torn = False

    @property
    def empty(self) -> bool:
        return self._size <= len(self.head)

    def append(self, content: bytes) -> None:
        if not self._size:
            write_whole(self.path, self.head + content + self.tail)
            self._size = len(self.head) + len(content)
            return
        with self.path.open("r+b", buffering=0) as file:
            if self._torn:
                self._mend(file)
            try:
                write_at(file.fileno(), content + self.tail, self._size)
            except OSError:
                self._torn = True
                with suppress(OSError):
                    self._mend(file)
                raise
        self._size += len(content)

    def _mend(self, file: BinaryIO) -> None:
        """Take back half a record. The tail's old place is still allocated, so it fits a full disk."""
        file.truncate(self._size + len(self.tail))
        write_at(file.fileno(), self.tail, self._size)
        self._torn = False

    def close(self, summary: dict[str, Any]) -> None:
        if self._torn or not self._size:  # it is made even if nothing has gone into it
            self.append(b"")

    def forget_removed(self) -> bool:
        removed = bool(self._size) and not self.path.exists()
        if removed:
            self._size, self._torn = 0, False
        return removed


class AttitudeCsvSink(AppendingSink):
    names = ("attitude.csv",)
    topics = (wire.Attitude,)
    head = b"t_ns,pitch_deg,yaw_deg,valid,squint_deg,sigma_deg\n"

    def write(self, product: wire.Attitude) -> None:
        angles_deg = product.pitch_deg, product.yaw_deg, product.squint_deg, product.sigma_deg
        pitch, yaw, squint, sigma = ("" if angle is None else f"{angle:.5f}" for angle in angles_deg)
        self.append(f"{product.t_ns},{pitch},{yaw},{product.valid:d},{squint},{sigma}\n".encode())


class FeatureSink(AppendingSink):
    """A GeoJSON file."""

    head, tail = b'{"type":"FeatureCollection","features":[', b"\n]}\n"

    def add_features(self, features: list[bytes]) -> None:
        if features:
            self.append((b"\n" if self.empty else b",\n") + b",\n".join(features))


class GeoJsonSink(FeatureSink):
    names = ("detections.geojson",)
    topics = (wire.Detections,)

    def write(self, product: wire.Detections) -> None:
        self.add_features([_feature(target) for target in product.targets])

    def entries(self, product: wire.Detections) -> int:
        return len(product.targets)


def _feature(target: wire.Target) -> bytes:
    lon_deg = target.lon_deg - 360 if target.lon_deg > 180 else target.lon_deg
    geometry = {"type": "Point", "coordinates": [lon_deg, target.lat_deg]}
    return to_json({"type": "Feature", "geometry": geometry, "properties": target})


class Stanag4607Sink(AppendingSink):
    names = ("detections.4607",)
    topics = (wire.Attitude, wire.Detections)

    def __init__(self, out: Path, flight: FlightStatistics) -> None:
        super().__init__(out, flight)
        self._dwells, self._encoder = DwellSequence(), stanag4607.Stanag4607Encoder()
        self._taken: wire.Message | None = None
        self._packets = b""  # those that the disk has not yet taken

    def write(self, product: wire.Attitude | wire.Detections) -> None:
        if product is not self._taken:
            self._taken = product
            self._packets += b"".join(map(self._encoder.encode, self._dwells.add(product)))
        self._store()

    def _store(self) -> None:
        if self._packets:
            self.append(self._packets)
            self._packets = b""

    def entries(self, product: wire.Attitude | wire.Detections) -> int:
        return len(product.targets) if isinstance(product, wire.Detections) else 0

    def close(self, summary: dict[str, Any]) -> None:
        self._packets += b"".join(map(self._encoder.encode, self._dwells.finish()))
        if self.empty and not self._packets:  # readers refuse an empty file
            self._packets = stanag4607.mission_packet(self._dwells.latest_ns, self._dwells.simulated)
        self._store()
        super().close(summary)

    def forget_removed(self) -> bool:
        if removed := super().forget_removed():
            self._encoder, self._packets, self._taken = stanag4607.Stanag4607Encoder(), b"", None
        return removed
