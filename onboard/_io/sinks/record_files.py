"""The files that grow by records: attitude.csv and the detections. Each is whole after every write."""

import os
from pathlib import Path

from onboard import wire
from onboard._io.sinks import stanag4607, tiff
from onboard._json import to_json


class Log:
    """A file made at the first write, with a `tail` that is kept at its end."""

    def __init__(self, path: Path, head: bytes = b"", tail: bytes = b"") -> None:
        self.path, self._head, self._tail = path, head, tail
        self._size = 0

    @property
    def empty(self) -> bool:
        return self._size <= len(self._head)

    def append(self, content: bytes) -> None:
        content = content if self._size else self._head + content
        descriptor = os.open(self.path, os.O_WRONLY | os.O_CREAT, 0o666)
        try:
            tiff.write_at(descriptor, content + self._tail, self._size)
            self._size += len(content)
        except OSError:
            # Take back half a record. The tail's old place is still allocated, so this fits on a full disk.
            os.ftruncate(descriptor, self._size + len(self._tail) if self._size else 0)
            if self._size:
                tiff.write_at(descriptor, self._tail, self._size)
            raise
        finally:
            os.close(descriptor)


class Logs:
    def __init__(self, out: Path) -> None:
        self._attitude = Log(out / "attitude.csv", b"t_ns,pitch_deg,yaw_deg,valid,squint_deg\n")
        self._geojson = Log(
            out / "detections.geojson", b'{"type":"FeatureCollection","features":[', b"\n]}\n"
        )
        self._stanag = Log(out / "detections.4607")
        self._encoder = stanag4607.Encoder()
        self._platform: wire.Platform | None = None
        self._platform_ns = self._latest_ns = 0

    def add_attitude(self, attitude: wire.Attitude) -> None:
        self._follow(attitude)
        pitch, yaw, squint = (
            "" if angle is None else f"{angle:.5f}"
            for angle in (attitude.pitch_deg, attitude.yaw_deg, attitude.squint_deg)
        )
        self._attitude.append(f"{attitude.t_ns},{pitch},{yaw},{attitude.valid:d},{squint}\n".encode())

    def add_detections(self, detections: wire.Detections) -> None:
        self._follow(detections)
        if detections.targets:
            features = b",\n".join(map(_feature, detections.targets))
            self._geojson.append((b"\n" if self._geojson.empty else b",\n") + features)
            self._stanag.append(self._encoder.encode(detections, self._platform, self._platform_ns))

    def close(self) -> list[Path]:
        """Make those that nothing has gone into."""
        self._attitude.append(b"")
        self._geojson.append(b"")
        if self._stanag.empty:
            self._stanag.append(self._encoder.empty(self._latest_ns))
        return [self._geojson.path, self._stanag.path, self._attitude.path]

    def _follow(self, product: wire.Attitude | wire.Detections) -> None:
        self._latest_ns = product.t_ns
        if product.platform:
            self._platform, self._platform_ns = product.platform, product.t_ns


def _feature(target: wire.Target) -> bytes:
    lon_deg = target.lon_deg - 360 if target.lon_deg > 180 else target.lon_deg
    geometry = {"type": "Point", "coordinates": [lon_deg, target.lat_deg]}
    feature = {"type": "Feature", "geometry": geometry, "properties": target}
    return to_json(feature)
