"""Range-Doppler maps as arrays, one for each CPI. GMTI searches the same ones, but keeps only their peaks."""

from collections.abc import Iterator

import numpy as np
import scipy.fft

from onboard._stages.mti.cpi import CpiBuffer, blackman
from onboard.pipeline import CompressedBlock, DopplerBlock
from onboard.pipeline._builtin import BuiltinStage, Context

_STATIONARY_PULSES = 256  # in a CPI, where no motion limits its length


class Doppler(BuiltinStage):
    """Yields a `DopplerBlock` for each CPI of the primary channel. It runs only if something reads it."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._to_host = context.backend.memory.to_host
        self._last: CompressedBlock | None = None

    def process(self, block: CompressedBlock) -> Iterator[DopplerBlock]:
        if not block.primary:
            return
        self.counters["in"] += block.rows
        last = self._last
        self._last = block = block.replace(data=self._to_host(block.data))
        if (
            last is None
            or (last.sensor, last.first + last.rows) != (block.sensor, block.first)
            or (last.beam is None) != (block.beam is None)
        ):
            self._cpis = CpiBuffer(block.sensor)
            self._parts: list[tuple[CompressedBlock, slice]] = []
        if block.beam:
            for cpi in self._cpis.add(block):
                yield self._spectra(cpi.parts, cpi.taper, cpi.reference_hz)
            return
        start = 0
        while start < block.rows:
            missing = _STATIONARY_PULSES - sum(rows.stop - rows.start for _, rows in self._parts)
            self._parts.append((block, slice(start, min(start + missing, block.rows))))
            start += missing
            if start <= block.rows:
                yield self._spectra(self._parts, blackman(_STATIONARY_PULSES), 0.0)
                self._parts = []

    def _spectra(
        self, parts: list[tuple[CompressedBlock, slice]], taper: np.ndarray, reference_hz: float
    ) -> DopplerBlock:
        """`taper` has moved the Doppler `reference_hz` to zero."""

        def joined(field: str) -> np.ndarray:
            return np.concatenate([getattr(block, field)[rows] for block, rows in parts])

        (first, first_rows), middle, t_ns = parts[0], parts[len(parts) // 2][0], joined("t_ns")
        pulses = np.concatenate([block.data[:, rows] for block, rows in parts], axis=1) * taper[:, None]
        interval_s = float(t_ns[-1] - t_ns[0]) / (len(t_ns) - 1) / 1e9
        lows, highs = zip(*(block.whole_gates for block, _ in parts), strict=True)
        self.counters["out"] += 1
        return DopplerBlock(
            channel=middle.channel,
            primary=True,
            first=first.first + first_rows.start,
            t_ns=t_ns,
            sent_ns=joined("sent_ns"),
            weight=joined("weight"),
            pose=middle.pose if middle.beam else None,
            position_m=joined("position_m") if middle.beam else None,
            sensor=middle.sensor,
            whole_gates=(max(lows), max(*lows, min(highs))),
            beam=middle.beam,
            data=scipy.fft.fftshift(scipy.fft.fft(pulses, axis=1, overwrite_x=True), axes=1),
            doppler_hz=reference_hz + scipy.fft.fftshift(scipy.fft.fftfreq(len(t_ns), interval_s)),
        )
