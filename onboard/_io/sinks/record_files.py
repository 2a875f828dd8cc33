"""The files that grow by records: attitude.csv and the detections. Each is whole after every write."""

from pathlib import Path
from typing import Any

from onboard import wire
from onboard._io.sinks import stanag4607, tiff
from onboard._io.sinks.flight_statistics import FlightStatistics
from onboard._io.sinks.sink import Sink
from onboard._json import to_json


class AppendingSink(Sink):
    """One file that begins with `head`, and whose `tail` is kept at its end."""

    head = tail = b""
    _size = 0  # without the tail

    @property
    def empty(self) -> bool:
        return self._size <= len(self.head)

    def append(self, content: bytes) -> None:
        content = content if self._size else self.head + content
        self.path.touch()
        with self.path.open("r+b", buffering=0) as file:
            try:
                tiff.write_at(file, content + self.tail, self._size)
            except OSError:
                # Take back half a record. The tail's old place is still allocated, so it fits a full disk.
                file.truncate(self._size + len(self.tail) if self._size else 0)
                if self._size:
                    tiff.write_at(file, self.tail, self._size)
                raise
        self._size += len(content)

    def close(self, summary: dict[str, Any]) -> list[Path]:
        self.append(b"")  # makes the file if nothing has gone into it
        return [self.path]


class AttitudeCsvSink(AppendingSink):
    names = ("attitude.csv",)
    topics = (wire.Attitude,)
    head = b"t_ns,pitch_deg,yaw_deg,valid,squint_deg\n"

    def write(self, product: wire.Attitude) -> None:
        angles_deg = product.pitch_deg, product.yaw_deg, product.squint_deg
        pitch, yaw, squint = ("" if angle is None else f"{angle:.5f}" for angle in angles_deg)
        self.append(f"{product.t_ns},{pitch},{yaw},{product.valid:d},{squint}\n".encode())


class GeoJsonSink(AppendingSink):
    names = ("detections.geojson",)
    topics = (wire.Detections,)
    head, tail = b'{"type":"FeatureCollection","features":[', b"\n]}\n"

    def write(self, product: wire.Detections) -> None:
        if product.targets:
            self.append((b"\n" if self.empty else b",\n") + b",\n".join(map(_feature, product.targets)))


def _feature(target: wire.Target) -> bytes:
    lon_deg = target.lon_deg - 360 if target.lon_deg > 180 else target.lon_deg
    geometry = {"type": "Point", "coordinates": [lon_deg, target.lat_deg]}
    return to_json({"type": "Feature", "geometry": geometry, "properties": target})


class Stanag4607Sink(AppendingSink):
    """A dwell needs the aircraft's position, which it takes from the last product that had one."""

    names = ("detections.4607",)
    topics = (wire.Attitude, wire.Detections)

    def __init__(self, out: Path, flight: FlightStatistics) -> None:
        super().__init__(out, flight)
        self._encoder = stanag4607.Stanag4607Encoder()
        self._platform: wire.Platform | None = None
        self._platform_ns = self._latest_ns = 0

    def write(self, product: wire.Attitude | wire.Detections) -> None:
        self._latest_ns = product.t_ns
        if product.platform:
            self._platform, self._platform_ns = product.platform, product.t_ns
        if isinstance(product, wire.Detections) and product.targets:
            self.append(self._encoder.encode(product, self._platform, self._platform_ns))

    def close(self, summary: dict[str, Any]) -> list[Path]:
        self.append(self._encoder.empty(self._latest_ns) if self.empty else b"")
        return [self.path]
