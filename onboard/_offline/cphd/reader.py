"""One channel of a monostatic CPHD, read a few vectors at a time on to one grid of frequencies."""

import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.polynomial import polynomial

from onboard._errors import OnboardError
from onboard._extras import require_sarkit
from onboard._geometry.earth import SPEED_OF_LIGHT_MPS, to_geodetic
from onboard._offline.cphd.metadata import TAPER_KEY, TAPERED
from onboard._stages.autofocus.resample import along_rows, phasor

_MAGIC = b"CPHD/"
_FEWEST_SAMPLES, _MOST_SAMPLES = 16, 1 << 20
_CHUNK_SAMPLES = 1 << 20
_NEEDED = ("TxTime", "TxPos", "RcvPos", "SRPPos", "FX1", "FX2", "TOA1", "TOA2", "SC0", "SCSS")
_FURTHEST_M = 1e9  # from the Earth's centre


def is_cphd(path: Path) -> bool:
    """False for what cannot be read, of which the other sources say why."""
    if not (path.is_file() and os.access(path, os.R_OK)):
        return False
    with path.open("rb") as file:
        return path.suffix.lower() == ".cphd" or file.read(len(_MAGIC)) == _MAGIC


class CphdChannel:
    """The vectors that have a geometry, in a span of time. Vectors are ECEF.

    Attributes:
        pvps: Their per-vector parameters, as the file has them.
        start_ns: The time of the channel's first vector.
        antenna_m: Midway between where it sent and where it received.
        window_m: (vectors, 2), the ranges between which the echoes were saved.
        wavenumbers: k = 4πf/c, rising evenly.
        steered: Whether the beam stayed on one place.
        tapered: Whether the file says that its band is weighted already.
    """

    def __init__(
        self,
        file: BinaryIO,
        name: str | None,
        from_s: float | None,
        to_s: float | None,
        alert: Callable[[str], None],
    ) -> None:
        require_sarkit("reading CPHD")
        self._path, self._alert = file.name, alert
        try:
            self._open(file, name)
            self._select(from_s, to_s)
        except OnboardError:
            raise
        except Exception as error:  # sarkit and lxml raise many kinds on a file that is damaged
            raise self._refusal(f"is not a whole CPHD file ({error!r})", "cphdcheck may say more") from None

    def _refusal(self, cause: str, cure: str) -> OnboardError:
        return OnboardError(f"{self._path} {cause}; {cure}")

    def _open(self, file: BinaryIO, name: str | None) -> None:
        import sarkit.cphd as skcphd

        if not (header := file.readline(20)).startswith(_MAGIC + b"1."):
            version = header.removeprefix(_MAGIC).strip().decode("latin-1")
            cause = (
                f"is CPHD {version}" if header.startswith(_MAGIC) else "does not begin as a CPHD file does"
            )
            raise self._refusal(cause, "give one of version 1.0.1 or 1.1.0")
        file.seek(0)
        self._reader = skcphd.Reader(file)
        self._root = self._reader.metadata.xmltree.getroot()
        self._load = skcphd.XmlHelper(self._reader.metadata.xmltree).load_elem
        if (kind := self._text("CollectionID/CollectType")) != "MONOSTATIC":
            raise self._refusal(f"is a {kind.lower()} collection", "only monostatic ones can be focused")
        if (domain := self._text("Global/DomainType")) != "FX":
            raise self._refusal(f"is in the {domain} domain", "give one in the FX domain")
        if compression := self._text("Data/SignalCompressionID"):
            raise self._refusal(f"has a compressed signal ({compression})", "decompress it first")
        self._sign = {1: 1, -1: -1}[int(self._text("Global/SGN"))]
        self._parameters = self._choose(name)
        self.name = self._text("Identifier", self._parameters)
        self.polarisation = _polarisation(self._parameters)
        self.tapered = self._text(f"CollectionID/Parameter[@name='{TAPER_KEY}']") == TAPERED
        sizes = self._identified("Data/Channel", self.name)
        vectors, self._samples = (int(self._text(key, sizes)) for key in ("NumVectors", "NumSamples"))
        if not _FEWEST_SAMPLES <= self._samples <= _MOST_SAMPLES:
            limits = f"{_FEWEST_SAMPLES} to {_MOST_SAMPLES:,}"
            raise self._refusal(f"has {self._samples:,} samples in a vector", f"{limits} can be focused")
        try:
            self._reader.read_signal(self.name, start_vector=vectors - 1)
        except (RuntimeError, ValueError):
            raise self._refusal("is cut short", "copy it again") from None

    def _text(self, path: str, element: Any = None) -> str:
        return ((self._root if element is None else element).findtext(_qualified(path)) or "").strip()

    def _identified(self, path: str, name: str) -> Any:
        found = (
            each for each in self._root.findall(_qualified(path)) if self._text("Identifier", each) == name
        )
        return next(found, None)

    def _choose(self, name: str | None) -> Any:
        channels = {
            self._text("Identifier", each): each for each in self._root.findall("{*}Channel/{*}Parameters")
        }
        if name is None:
            name = self._text("Channel/RefChId")
            if len(channels) > 1:
                self._alert(f"only {name} of {len(channels)} channels is focused; --channel picks another")
        matches = [channels[name]] if name in channels else []
        matches += [each for each in channels.values() if _polarisation(each) == name.upper()]
        if not matches:
            raise self._refusal(f"has no channel {name}", f"give --channel one of {', '.join(channels)}")
        return matches[0]

    def _select(self, from_s: float | None, to_s: float | None) -> None:
        pvps = self._reader.read_pvps(self.name)
        sound = np.all([np.isfinite(pvps[key]).reshape(len(pvps), -1).all(axis=1) for key in _NEEDED], axis=0)
        sound &= (pvps["SCSS"] > 0) & (pvps["FX2"] > pvps["FX1"]) & (pvps["FX1"] > 0)
        if sound.sum() < 2:
            raise self._refusal("has no vectors with a position and a band", "cphdcheck may say more")
        if not sound.all():
            self._alert(f"{np.count_nonzero(~sound)} vectors have no position or no band, and are left out")
        t_s = pvps["TxTime"] - (first_s := pvps["TxTime"][sound][0])
        if (np.diff(t_s[sound]) <= 0).any():
            raise self._refusal("has a TxTime that does not rise from vector to vector", "mend its PVPs")
        self._rows = np.flatnonzero(
            sound & (t_s >= (from_s or 0)) & (t_s <= (math.inf if to_s is None else to_s))
        )
        if len(self._rows) < 2:
            raise self._refusal(f"lasts {t_s[sound][-1]:.3g} s", "give --from and --to within that")
        start = self._load(self._root.find(_qualified("Global/Timeline/CollectionStart")))
        self.start_ns = round(start.timestamp() * 1e6) * 1000 + round(first_s * 1e9)
        self.pvps = pvps = pvps[self._rows]
        self.t_ns = self.start_ns + np.rint(t_s[self._rows] * 1e9).astype(np.int64)
        self.antenna_m, self.srp_m = (pvps["TxPos"] + pvps["RcvPos"]) / 2, pvps["SRPPos"].astype(float)
        self._srp_range_m = np.linalg.norm(self.antenna_m - self.srp_m, axis=1)
        if not (self._srp_range_m.max() < _FURTHEST_M and abs(to_geodetic(self.srp_m[0])[2]) < 1e5):
            raise self._refusal("has an SRPPos or a TxPos far from the Earth's surface", "they must be ECEF")
        delays_s = np.column_stack([pvps["TOA1"], pvps["TOA2"]])
        self.window_m = self._srp_range_m[:, None] + delays_s * SPEED_OF_LIGHT_MPS / 2
        mode = self._text("CollectionID/RadarMode/ModeType")
        self.steered = mode == "SPOTLIGHT" or bool(np.ptp(self.srp_m, axis=0).max() < 1)
        self._choose_frequencies()

    def _choose_frequencies(self) -> None:
        """The typical vector's own, so that most files need no resampling, within the typical band."""
        first_hz, step_hz, low_hz, high_hz = (
            np.median(self.pvps[key]) for key in ("SC0", "SCSS", "FX1", "FX2")
        )
        low, high = (np.array([low_hz, high_hz]) - first_hz) / step_hz
        self._kept = np.arange(max(math.ceil(low - 0.5), 0), min(math.floor(high + 0.5) + 1, self._samples))
        if len(self._kept) < _FEWEST_SAMPLES:
            raise self._refusal("has almost no samples between FX1 and FX2", "check those, SC0 and SCSS")
        self._frequencies_hz = first_hz + step_hz * self._kept
        self.wavenumbers = 4 * np.pi / SPEED_OF_LIGHT_MPS * self._frequencies_hz

    @property
    def chunk(self) -> int:
        """How many vectors to ask for at once."""
        return max(_CHUNK_SAMPLES // self._samples, 1)

    def has(self, key: str) -> bool:
        """Whether the file gives this optional PVP."""
        return key in (self.pvps.dtype.names or ())

    def image_area_m(self) -> float:
        """The diagonal of the ground that the file offers."""
        corners = [
            self._root.find(_qualified(f"SceneCoordinates/ImageArea/{key}")) for key in ("X1Y1", "X2Y2")
        ]
        return math.inf if any(each is None for each in corners) else math.dist(*map(self._load, corners))

    def beamwidths_rad(self) -> tuple[float, float] | None:
        """One way at −3 dB, along the sending antenna's x and y, if the file has its pattern."""
        pattern = self._identified("Antenna/AntPattern", self._text("Antenna/TxAPATId", self._parameters))
        if pattern is None or (element := pattern.find(_qualified("Array/GainPoly"))) is None:
            return None
        gain_db, sines = self._load(element), np.geomspace(1e-5, 1, 4000)
        x, y = (polynomial.polyval(sines, cut) < gain_db[0, 0] - 3.01 for cut in (gain_db[:, 0], gain_db[0]))
        return (2 * sines[x.argmax()], 2 * sines[y.argmax()]) if x.any() and y.any() else None

    def spectra(self, part: slice, reference_m: np.ndarray) -> np.ndarray:
        """(vectors, wavenumbers), in which a point at range R adds exp(−j·k·(R − `reference_m`))."""
        rows, pvps = self._rows[part], self.pvps[part]
        stored = self._reader.read_signal(self.name, start_vector=rows[0], stop_vector=rows[-1] + 1)
        stored = stored[rows - rows[0]]
        signal = (stored["real"] + 1j * stored["imag"] if stored.dtype.names else stored).astype(np.complex64)
        with np.errstate(invalid="ignore", over="ignore"):
            if self.has("AmpSF"):
                signal *= pvps["AmpSF"][:, None]
        if not (finite := np.isfinite(signal)).all():
            self._alert("some samples are not numbers, and are taken as zero")
            signal[~finite] = 0
        if self.has("SIGNAL"):
            signal[pvps["SIGNAL"] == 0] = 0
        if self._sign > 0:
            np.conjugate(signal, out=signal)
        first_hz, step_hz, from_m = pvps["SC0"][:, None], pvps["SCSS"][:, None], self._srp_range_m[part]
        places = (self._frequencies_hz - first_hz) / step_hz
        if np.abs(places - self._kept).max() < 1e-3:
            signal = signal[:, self._kept]
        else:  # the interpolator passes only delays about zero
            own = 4 * np.pi / SPEED_OF_LIGHT_MPS * (first_hz + step_hz * np.arange(self._samples))
            middle_m = self.window_m[part].mean(axis=1)
            signal, from_m = (
                along_rows(signal * phasor(own * (middle_m - from_m)[:, None]), places, 32),
                middle_m,
            )
        low_hz, high_hz = pvps["FX1"][:, None] - step_hz, pvps["FX2"][:, None] + step_hz
        signal[(self._frequencies_hz < low_hz) | (self._frequencies_hz > high_hz)] = 0
        return signal * phasor(np.outer(reference_m - from_m, self.wavenumbers))


def _qualified(path: str) -> str:
    return "/".join(f"{{*}}{step}" for step in path.split("/"))


def _polarisation(parameters: Any) -> str:
    return "".join(
        parameters.findtext(_qualified(f"Polarization/{key}")) or "" for key in ("TxPol", "RcvPol")
    )
