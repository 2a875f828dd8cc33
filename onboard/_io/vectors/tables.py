"""Blocks, products and filters as rows of a table, and the products back from them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec
import numpy as np
import scipy.fft

from onboard import wire
from onboard._geometry.earth import SPEED_OF_LIGHT_MPS
from onboard._kernels.decimate import DECIMATION_TAPS
from onboard._settings import Settings
from onboard._stages.compress import planning, waveforms, window
from onboard._stages.compress.filters import FilterDesignError
from onboard._stages.imaging.passband import PHASES, TAP_TABLE, fixed_phases
from onboard.pipeline import Block, DopplerBlock, PrefilteredBlock, RawBlock
from onboard.pipeline._blocks import AnyBlock, GatedBlock

ANGLES = ["pitch_deg", "yaw_deg", "squint_deg"]
TARGET_KEYS = ["lat_deg", "lon_deg", "range_m", "radial_mps", "snr_db"]
_UNITS = {
    "ns": "ns since 1970 UTC",
    "s": "s",
    "m": "m",
    "hz": "Hz",
    "db": "dB",
    "deg": "degrees",
    "rad": "rad",
    "mps": "m/s",
    "gate": "gates",
    "samples": "samples",
    "pulses": "pulses",
    "outputs": "output intervals",
}


class VectorRows(NamedTuple):
    """Rows with equal `constants` belong in one file."""

    data: np.ndarray
    columns: dict[str, np.ndarray]
    constants: dict[str, Any]

    def within(self, first_ns: int, last_ns: int) -> "VectorRows":
        """The rows from one time up to another."""
        if (kept := (first_ns <= self.columns["t_ns"]) & (self.columns["t_ns"] < last_ns)).all():
            return self
        columns = {name: values[kept] for name, values in self.columns.items()}
        return VectorRows(self.data[kept], columns, self.constants)


def _rows(
    data: np.ndarray, unit: str, axes: list[str], columns: dict[str, Any], **constants: Any
) -> VectorRows:
    """A column may be given as one value for all rows. `axes` names a column, then a constant."""
    names = [*columns, *constants, *constants.get("quantity", ())]
    units = {name: _UNITS[suffix] for name in names if (suffix := name.rpartition("_")[2]) in _UNITS}
    constants |= {"axes": axes, "units": {"data": unit} | units}
    return VectorRows(
        data, {key: np.broadcast_to(each, len(data)) for key, each in columns.items()}, constants
    )


def block_rows(block: AnyBlock, maker: str, settings: Settings) -> Iterator[VectorRows]:
    """A table for each receiver. Its `stage` is the built-in one whose pulses these can be compared with."""
    columns: dict[str, Any] = {"t_ns": block.t_ns, "channel": block.channel, "weight": block.weight}
    if isinstance(block, RawBlock):
        radar, axis = block.radar, "sample_s"
        columns |= {"delay_s": block.delay_s, "attenuation_db": block.attenuation_db}
        columns["shift"] = block.shift % np.int32(waveforms.shift_count(radar.waveform))
        constants = {
            "stage": "intake",
            "carrier_hz": radar.carrier_hz,
            "sample_rate_hz": radar.sample_rate_hz,
            "rx_delay_s": window.receiver_delay_s(radar, settings),
            "waveform": msgspec.to_builtins(radar.waveform),
            axis: np.arange(block.samples) / radar.sample_rate_hz,
        }
    else:
        axis, constants = "range_m", {"stage": "compress", **_gates(block)}
        columns["first_whole_gate"], columns["stop_whole_gate"] = block.whole_gates
    if isinstance(block, DopplerBlock):
        constants["stage"] = "doppler"
        columns |= {"t_ns": block.t_ns[0], "weight": block.weight.mean()}
        columns |= {"bin": np.arange(block.rows), "doppler_hz": block.doppler_hz}
    else:
        position_m = np.full((1, 3), np.nan) if block.position_m is None else block.position_m
        columns |= dict(zip(("x_m", "y_m", "z_m"), position_m.T, strict=True))
    if isinstance(block, PrefilteredBlock):
        constants["stage"] = "autofocus" if maker == "autofocus" else "prefilter"
        columns["passband_hz"] = block.passband_hz
    axes = ["doppler_hz" if isinstance(block, DopplerBlock) else "t_ns", axis]
    indices = (
        range(len(block.axes[0].values)) if isinstance(block, RawBlock) else block.sensor.receiver_indices
    )
    for receiver, data in zip(indices, block.data, strict=True):
        yield _rows(data, "counts", axes, columns | {"receiver": receiver}, **constants)


def _gates(block: GatedBlock) -> dict[str, Any]:
    return {
        "carrier_hz": SPEED_OF_LIGHT_MPS / block.sensor.wavelength_m,
        "sample_rate_hz": SPEED_OF_LIGHT_MPS / (2 * block.sensor.gate_m),
        "range_m": block.axes[2].values,
    }


def centroid_rows(block: Block) -> Iterator[VectorRows]:
    """One row for a block that has a beam. It holds from that block's first pulse on."""
    if isinstance(block, GatedBlock) and (beam := block.beam) and block.rows:
        columns = {"t_ns": block.t_ns[0], "channel": block.channel}
        columns |= {"pitch_rad": beam.pitch_rad, "yaw_rad": beam.yaw_rad}
        yield _rows(
            beam.centroid_hz[None], "Hz", ["t_ns", "range_m"], columns, stage="centroid", **_gates(block)
        )


def range_filter_rows(block: RawBlock, settings: Settings) -> VectorRows:
    """A row for each code shift. Gate k sums `data[shift, j]` times sample k + `lag_samples[j]`, over j."""
    block, _ = planning.as_filtered(block, settings)
    try:
        shift, design = 0, planning.design_filter(block, None, settings)
    except FilterDesignError:  # a code too long for a table of all shifts may still fly with one
        shift = int(block.shift[0]) % waveforms.shift_count(block.radar.waveform)
        design = planning.design_filter(block, shift, settings)
    length = design.spectra.shape[1]
    lags = np.arange(block.samples - length, design.echo_samples + length - block.samples)
    taps = scipy.fft.ifft(design.spectra.astype(complex))[:, -lags % length]
    levels = np.abs(taps).max(axis=0)
    first, last = np.flatnonzero(levels > 1e-6 * levels.max())[[0, -1]]  # the rest is the FFT's rounding
    return _rows(
        taps[:, first : last + 1].astype(np.complex64),
        "1",
        ["shift", "lag_samples"],
        {"shift": shift + np.arange(len(taps))},
        stage="coefficients",
        sample_rate_hz=block.radar.sample_rate_hz,
        bandwidth_hz=block.radar.sample_rate_hz / max(design.area_gates, 1),
        gates=design.gates,
        lag_samples=lags[first : last + 1],
    )


def prefilter_tap_rows(factor: int | None) -> VectorRows:
    """For a fixed factor, one row of taps. Else the filter's shape, of unit area, against time in outputs."""
    steps = factor or PHASES
    lags = np.arange(-steps * DECIMATION_TAPS // 2, steps * DECIMATION_TAPS // 2)
    taps = TAP_TABLE[fixed_phases(lags, steps), DECIMATION_TAPS // 2 - 1 - lags // steps][None]
    axis = {"lag_pulses": lags} if factor else {"lag_outputs": (lags + 0.5) / PHASES}
    return _rows(
        taps / np.float32(factor or 1), "1", ["row", *axis], {"row": 0}, stage="coefficients", **axis
    )


def attitude_rows(reports: list[wire.Attitude]) -> VectorRows:
    data = np.array([[getattr(each, key) for key in ANGLES] for each in reports], float).reshape(-1, 3)
    columns = {"t_ns": np.array([each.t_ns for each in reports], np.int64)}
    return _rows(data, "degrees", ["t_ns", "quantity"], columns, stage="attitude", quantity=ANGLES)


def target_rows(targets: list[wire.Target]) -> VectorRows:
    data = np.array([[getattr(each, key) for key in TARGET_KEYS] for each in targets], float)
    columns = {key: np.array([getattr(each, key) for each in targets], np.int64) for key in ("t_ns", "track")}
    data = data.reshape(-1, len(TARGET_KEYS))
    return _rows(data, "by quantity", ["t_ns", "quantity"], columns, stage="mti", quantity=TARGET_KEYS)


def image_rows(lines: wire.Image | wire.ComplexImage, grid: wire.Grid) -> VectorRows:
    return _rows(
        lines.array,
        "power" if isinstance(lines, wire.Image) else "amplitude",
        ["line", "pixel"],
        {"line": lines.line + np.arange(lines.lines), "t_ns": lines.t_ns, "channel": lines.channel},
        stage="synthesis",
        strip=grid.strip,
        crs=grid.crs,
        transform=list(grid.transform),
        pixel=np.arange(grid.pixels),
    )


def products(stage: str, rows: VectorRows) -> Iterator[wire.Message]:
    """The inverse of the three functions above, as far as a comparison needs."""
    times_ns = rows.columns["t_ns"].astype(np.int64).tolist()
    if stage == "attitude":
        for t_ns, angles in zip(times_ns, rows.data.tolist(), strict=True):
            pitch, yaw, squint = (None if np.isnan(angle) else float(angle) for angle in angles)
            yield wire.Attitude(
                t_ns=t_ns, pitch_deg=pitch, yaw_deg=yaw, squint_deg=squint, valid=pitch is not None
            )
    elif stage == "mti":
        for t_ns, values in zip(times_ns, rows.data.tolist(), strict=True):
            target = wire.Target(track=0, t_ns=t_ns, **dict(zip(TARGET_KEYS, values, strict=True)))
            yield wire.Detections(t_ns=t_ns, targets=[target])
    else:
        keys = {"t_ns": times_ns[0], "strip": rows.constants["strip"], "pixels": rows.data.shape[1]}
        transform = tuple(rows.constants["transform"])
        yield wire.Grid(**keys, crs=rows.constants["crs"], transform=transform, ground_height_m=0.0)
        kind = wire.ComplexImage if np.iscomplexobj(rows.data) else wire.Image
        for row, t_ns in enumerate(times_ns):
            place = {
                "t_ns": t_ns,
                "line": int(rows.columns["line"][row]),
                "channel": str(rows.columns["channel"][row]),
            }
            yield kind(**keys | place, lines=1, flags=[], array=rows.data[row : row + 1])
