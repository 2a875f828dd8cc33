"""The filter and the gates that a radar's description and the settings lead to."""

import math

import numpy as np

from onboard import wire
from onboard._settings import Settings
from onboard._stages.compress import baseband, filters, sweeps, waveforms
from onboard._stages.compress.window import is_real, middle_delay_s, receiver_delay_s
from onboard.pipeline import RawBlock, Sensor
from onboard.pipeline._blocks import describe_sensor


def predict_sensor(block: RawBlock, settings: Settings) -> Sensor | tuple[str, str]:
    """What `Compress` makes of pulses like a block's: their sensor, or why it loses them and the cure.

    It loads no kernel, and reads no samples.
    """
    radar, real, delay_s = block.radar, is_real(block), middle_delay_s(block)
    shifts = block.shift[block.weight > 0] % np.int32(waveforms.shift_count(radar.waveform))
    try:
        if isinstance(radar.waveform, wire.Fmcw):
            sweeps.check_sweep(radar, block.samples, delay_s, interval_s(block))
            return sweeps.plan_sweeps(radar, block.epoch_ns, block.samples, real, delay_s, settings).sensor
        block, delay_s = as_filtered(block, settings)
        range_filter = design_filter(block, fixed_shift(shifts) if len(shifts) else 0, settings)
    except filters.FilterDesignError as error:
        return loss_alert(error)
    return sensor_at(block, range_filter, delay_s - receiver_delay_s(radar, settings))


def as_filtered(block: RawBlock, settings: Settings) -> tuple[RawBlock, float]:
    """The block, without its samples, as the matched filter gets it; and its usual `delay_s`."""
    delay_s = middle_delay_s(block)
    plan = baseband.plan_baseband(block.radar, block.samples, is_real(block), delay_s, settings)
    return block.replace(radar=plan.radar, samples=plan.samples, batches=[]), plan.first_delay_s(delay_s)


def interval_s(block: RawBlock) -> float:
    """The mean between a block's pulses, or infinity if it has only one."""
    return int(block.t_ns[-1] - block.t_ns[0]) / (block.rows - 1) / 1e9 if block.rows > 1 else math.inf


def fixed_shift(shifts: np.ndarray) -> int | None:
    """The code's shift, if some pulses show that it does not vary."""
    return int(shifts[0]) if (shifts == shifts[0]).all() and (len(shifts) > 2 or shifts[0] == 0) else None


def design_filter(block: RawBlock, shift: int | None, settings: Settings) -> filters.RangeFilter:
    radar, long = block.radar, settings.range_filter == "long"
    return filters.design(
        radar.waveform, radar.sample_rate_hz, block.samples, shift, settings.weighting, long
    )


def sensor_at(block: RawBlock, range_filter: filters.RangeFilter, delay_s: float) -> Sensor:
    return describe_sensor(
        block.radar,
        block.epoch_ns,
        delay_s,
        range_filter.gates,
        range_filter.relative_bandwidth * block.radar.sample_rate_hz,
        range_filter.resolution_gates,
        range_filter.area_gates,
    )


def loss_alert(error: filters.FilterDesignError) -> tuple[str, str]:
    cause, cure = error.args
    return f"nothing is imaged: {cause}", cure
