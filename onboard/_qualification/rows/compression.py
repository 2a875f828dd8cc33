"""How far the long range filter lowers the phase code's floor, and what it costs in sensitivity."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import scipy.fft

from onboard import Settings, outputs
from onboard._qualification.row import RowFigure, RowOutcome, row
from onboard._qualification.trial import FlightTrials, Messages, ScenarioTable
from onboard.measure import impulse_response
from onboard.pipeline import CompressedBlock

_FILTERS = {
    "long": Settings(range_filter="long", backend="cpu"),
    "short": Settings(backend="cpu"),
    "matched": Settings(weighting=False, backend="cpu"),
}
_POINTS = 1024
_PEAK_BINS = 1  # on each side of zero Doppler; the clutter is 8 bins wide
_CLUTTER_BINS = 64  # on each side, which leaves out the antenna's sidelobes too
_LONE_POINT = {
    "duration_s": 0.5,
    "scene": {"kind": "empty"},
    "reflectors": [{"at_s": 0.25, "swath": 0.5, "rcs_m2": 0.03}],
}


@row("rejection", "Clutter rejection", paper="25 dB (Vavriv 2006)", order=80)
def rejection(trials: FlightTrials) -> RowOutcome:
    """Needs the long range filter. Uniform ground is flown at 200 pulses a metre, with the receiver's
    noise on. Each gate's 1024-point Doppler spectra are averaged, and their peak is held against their
    mean level outside the ground's band. An eighth of the swath counts by its median gate. The loss is
    the signal-to-noise ratio of a lone weak reflector at mid-swath, against that which the matched
    filter gives from the same echoes."""
    ground = _spectra(trials, "rejection-ground", {"duration_s": 2 if trials.quick else 6}, _power)
    point = _spectra(trials, "rejection-point", _LONE_POINT, _signal_and_noise)
    rejection_db = {name: _rejection_db(power) for name, power in ground.items()}
    snr_db = {name: 10 * np.log10(signal / noise) for name, (signal, noise) in point.items()}

    def plot(canvas: Any) -> None:
        spectrum, swath = canvas.subplots(1, 2)
        for name, power in ground.items():
            middle = scipy.fft.fftshift(np.array_split(power, 8, axis=1)[4].mean(axis=1))
            spectrum.plot(np.arange(_POINTS) - _POINTS // 2, 10 * np.log10(middle / middle.max()), label=name)
            swath.plot(rejection_db[name], linewidth=0.5)
        spectrum.set(xlabel="Doppler bin, at mid-swath", ylabel="power, dB")
        spectrum.legend(title="filter")
        swath.axhline(35, color="k", linestyle="--")
        swath.set(xlabel="gate", ylabel="peak over floor, dB")

    worst_db = min(np.median(part) for part in np.array_split(rejection_db["long"], 8))
    figures = [
        RowFigure("median gate", float(np.median(rejection_db["long"])), "dB", at_least=35),
        RowFigure("worst eighth of the swath", float(worst_db), "dB", at_least=30),
        RowFigure("loss against the matched filter", snr_db["matched"] - snr_db["long"], "dB", at_most=2.5),
        RowFigure("median gate, short filter", float(np.median(rejection_db["short"])), "dB"),
        RowFigure("loss, short filter", snr_db["matched"] - snr_db["short"], "dB"),
    ]
    return RowOutcome(figures, plot)


def _spectra(
    trials: FlightTrials, name: str, scenario: ScenarioTable, measure: Callable[[np.ndarray], np.ndarray]
) -> dict[str, np.ndarray]:
    """For each filter, the mean of what `measure` makes of the flight's spectra, (bins, gates)."""

    def take(messages: Messages) -> dict[str, np.ndarray]:
        copies = zip(itertools.tee(messages, len(_FILTERS)), _FILTERS.values(), strict=True)
        spectra = [_doppler_spectra(outputs(each, "compress", settings)) for each, settings in copies]
        sums: dict[str, Any] = dict.fromkeys(_FILTERS, 0.0)
        count = 0
        for cpi in zip(*spectra, strict=True):  # in step, so that few messages are held
            sums = {kind: sums[kind] + measure(each) for kind, each in zip(_FILTERS, cpi, strict=True)}
            count += 1
        return {kind: total / count for kind, total in sums.items()}

    return trials.listen(name, scenario, take)[0]


def _doppler_spectra(blocks: Iterable[CompressedBlock]) -> Iterator[np.ndarray]:
    taper, pulses = np.blackman(_POINTS).astype(np.float32)[:, None], list[np.ndarray]()
    for block in blocks:
        pulses += list(block.data[0])
        if len(pulses) >= _POINTS:
            yield scipy.fft.fft(pulses[:_POINTS] * taper, axis=0)
            del pulses[:_POINTS]


def _power(spectra: np.ndarray) -> np.ndarray:
    return np.abs(spectra) ** 2


def _rejection_db(power: np.ndarray) -> np.ndarray:
    peak = power[np.arange(-_PEAK_BINS, _PEAK_BINS + 1)].mean(axis=0)
    return 10 * np.log10(peak / power[_CLUTTER_BINS:-_CLUTTER_BINS].mean(axis=0))


def _signal_and_noise(spectra: np.ndarray) -> np.ndarray:
    """The reflector's peak, and the noise at mid-swath, where no tap overhangs the window."""
    power = _power(spectra)
    peak = impulse_response(spectra[power.max(axis=1).argmax()]).peak_power
    middle = np.array_split(power, 9, axis=1)[4]
    return np.array([peak, middle[_CLUTTER_BINS:-_CLUTTER_BINS].mean()])
