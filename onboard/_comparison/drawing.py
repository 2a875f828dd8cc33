"""Pictures of a difference."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import Resampling

from onboard._comparison.patches import on_grid_of
from onboard._comparison.results import StageComparison
from onboard._io.pages import plot_png

_CELLS = 512


class ErrorMap:
    """The error's power by pulse and gate. Its rows are joined in pairs whenever the pulses outgrow them."""

    def __init__(self, gates: int) -> None:
        self.gates, self._pulses_per_row, self._last_pulse = gates, 1, 0
        self._sums = np.zeros((3, _CELLS, min(gates, _CELLS)))  # error, reference, samples

    def add(self, pulses: np.ndarray, first_gate: int, error: np.ndarray, reference: np.ndarray) -> None:
        """Powers (pulses, gates), for numbered pulses."""
        self._last_pulse = max(self._last_pulse, int(pulses.max()))
        while self._last_pulse >= _CELLS * self._pulses_per_row:
            joined = self._sums[:, ::2] + self._sums[:, 1::2]
            self._sums = np.concatenate([joined, np.zeros_like(joined)], axis=1)
            self._pulses_per_row *= 2
        width = self._sums.shape[2]
        gates = np.minimum(first_gate + np.arange(error.shape[1]), self.gates - 1)
        columns, starts, counts = np.unique(
            gates * width // self.gates, return_index=True, return_counts=True
        )
        rows = pulses // self._pulses_per_row
        for row in np.unique(rows):
            chosen = rows == row
            sums = [
                np.add.reduceat(each[chosen].sum(axis=0, dtype=float), starts) for each in (error, reference)
            ]
            self._sums[:, row, columns] += [*sums, counts * chosen.sum()]

    def draw(self, stage: str, worst: tuple[int, int], figure: Any) -> None:
        rows = self._last_pulse // self._pulses_per_row + 1
        error, reference, count = self._sums[:, :rows]
        mean = reference.sum() / max(count.sum(), 1) or 1.0

        def level_db(power: np.ndarray, samples: np.ndarray) -> np.ndarray:
            return np.where(
                samples > 0,
                10 * np.log10(np.clip(power / np.maximum(samples, 1) / mean, 1e-12, 1e12)),
                np.nan,
            )

        left, right = figure.subplots(1, 2)
        extent = (-0.5, self.gates - 0.5, rows * self._pulses_per_row - 0.5, -0.5)
        picture = left.imshow(
            level_db(error, count), aspect="auto", extent=extent, interpolation="antialiased"
        )
        if error.any():
            left.plot(
                worst[1], worst[0], "o", markersize=12, markerfacecolor="none", color="red", clip_on=False
            )
        left.set(xlabel="gate", ylabel="pulse", title=f"{stage}: B − A")
        figure.colorbar(picture, label="dB over A's mean power")
        gates = (np.arange(error.shape[1]) + 0.5) * self.gates / error.shape[1] - 0.5
        for label, power in (("A", reference), ("B − A", error)):
            right.plot(gates, level_db(power.sum(axis=0), count.sum(axis=0)), label=label)
        right.set(xlabel="gate", ylabel="dB over A's mean power", title="Mean over the pulses")
        right.legend()


def draw_images(a: Path, b: Path, gain_db: float, figure: Any) -> None:
    with rasterio.open(a) as one, rasterio.open(b) as two:
        step = math.ceil(max(one.shape) / _CELLS)
        coarse = {
            "transform": one.transform @ rasterio.Affine.scale(step),
            "width": math.ceil(one.width / step),
            "height": math.ceil(one.height / step),
            "resampling": Resampling.average,
        }
        with on_grid_of(one, one, **coarse) as first, on_grid_of(one, two, **coarse) as second:
            a_db, b_db = (10 * np.log10(np.maximum(each.read(1), 1e-30)) for each in (first, second))
        extent = (0, one.width, one.height, 0)
    left, right = figure.subplots(1, 2)
    low, high = np.nanpercentile(a_db, [1, 99.9]) if np.isfinite(a_db).any() else (0, 1)
    figure.colorbar(left.imshow(a_db, "gray", aspect="auto", extent=extent, vmin=low, vmax=high), label="dB")
    difference_db = b_db - a_db - gain_db
    reach_db = max(np.percentile(abs(np.nan_to_num(difference_db)), 99.9), 0.01)
    picture = right.imshow(
        difference_db, "coolwarm", aspect="auto", extent=extent, vmin=-reach_db, vmax=reach_db
    )
    figure.colorbar(picture, label="dB")
    left.set(xlabel="pixel", ylabel="line", title="synthesis: A")
    right.set(xlabel="pixel", title="B over A")


def write_picture(path: Path, stages: list[StageComparison]) -> None:
    drawings = [each for stage in stages for each in stage.drawings]

    def plot(figure: Any) -> None:
        if not drawings:
            figure.text(0.5, 0.5, "No pulses or images were compared.", ha="center")
        for draw, row in zip(
            drawings, figure.subfigures(len(drawings) or 1, squeeze=False)[:, 0], strict=False
        ):
            draw(row)

    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(plot_png(plot, (11, 3.8 * max(len(drawings), 1))))
