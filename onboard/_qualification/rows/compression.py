"""How far the long range filter lowers the phase code's floor, and what it costs in sensitivity."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft

from onboard._qualification.row import Figure, Outcome, row
from onboard._qualification.trial import Scenario, Trial
from onboard._settings import Settings
from onboard._stages.compress import Compress
from onboard.measure._response import impulse_response
from onboard.pipeline import CompressedBlock
from onboard.pipeline._builtin import Context

_FILTERS = {
    "long": Settings(range_filter="long", backend="cpu"),
    "short": Settings(),
    "matched": Settings(weighting=False),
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
def rejection(trial: Trial) -> Outcome:
    """Needs the long range filter. Uniform ground is flown at 200 pulses a metre, with the receiver's
    noise on. Each gate's 1024-point Doppler spectra are averaged, and their peak is held against their
    mean level outside the ground's band. An eighth of the swath counts by its median gate. The loss is
    the signal-to-noise ratio of a lone weak reflector at mid-swath, against that which the matched
    filter gives from the same echoes."""
    ground = _spectra(trial, "rejection-ground", {"duration_s": 2 if trial.quick else 6}, _power)
    point = _spectra(trial, "rejection-point", _LONE_POINT, _signal_and_noise)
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
        Figure("median gate", float(np.median(rejection_db["long"])), "dB", at_least=35),
        Figure("worst eighth of the swath", float(worst_db), "dB", at_least=30),
        Figure("loss against the matched filter", snr_db["matched"] - snr_db["long"], "dB", at_most=2.5),
        Figure("median gate, short filter", float(np.median(rejection_db["short"])), "dB"),
        Figure("loss, short filter", snr_db["matched"] - snr_db["short"], "dB"),
    ]
    return Outcome(figures, plot)


def _spectra(
    trial: Trial, name: str, scenario: Scenario, measure: Callable[[np.ndarray], np.ndarray]
) -> dict[str, np.ndarray]:
    """For each filter, the mean of what `measure` makes of the flight's spectra, (bins, gates).

    The long filter is in the processor. The others are given the same raw blocks.
    """
    others = {kind: Compress(Context(settings)) for kind, settings in _FILTERS.items() if kind != "long"}
    held: dict[str, list[np.ndarray]] = defaultdict(list)
    sums: dict[str, Any] = defaultdict(float)
    counts: dict[str, int] = defaultdict(int)
    taper = np.blackman(_POINTS).astype(np.float32)[:, None]

    def take(kind: str, data: np.ndarray) -> None:
        held[kind].append(data)
        if sum(map(len, held[kind])) >= _POINTS:
            rows = np.concatenate(held[kind])
            held[kind] = [rows[_POINTS:]]
            sums[kind] += measure(scipy.fft.fft(rows[:_POINTS] * taper, axis=0))
            counts[kind] += 1

    def watch(stage: str, item: Any) -> None:
        if stage == "intake":
            for kind, compress in others.items():
                for echoes in compress.process(item):
                    take(kind, echoes.data[0])
        elif stage == "compress" and isinstance(item, CompressedBlock):
            take("long", item.data[0])

    trial.fly(name, scenario, _FILTERS["long"], watch)
    return {kind: sums[kind] / counts[kind] for kind in _FILTERS}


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
