"""The filter and the gates that a radar's description and the settings lead to."""

import numpy as np

from onboard import wire
from onboard._settings import Settings
from onboard._stages.compress import filters, waveforms
from onboard.pipeline import RawBlock, Sensor
from onboard.pipeline._blocks import describe_sensor


def predict_sensor(block: RawBlock, settings: Settings) -> Sensor | tuple[str, str]:
    """What `Compress` makes of pulses like a block's: their sensor, or why it loses them and the cure.

    It loads no kernel, and reads no samples.
    """
    shifts = block.shift[block.weight > 0] % np.int32(waveforms.shift_count(block.radar.waveform))
    try:
        range_filter = design_filter(block, fixed_shift(shifts) if len(shifts) else 0, settings)
    except filters.FilterDesignError as error:
        return loss_alert(error)
    delay_s = float(np.sort(block.delay_s)[block.rows // 2]) - receiver_delay_s(block.radar, settings)
    return sensor_at(block, range_filter, delay_s)


def fixed_shift(shifts: np.ndarray) -> int | None:
    """The code's shift, if some pulses show that it does not vary."""
    return int(shifts[0]) if (shifts == shifts[0]).all() and (len(shifts) > 2 or shifts[0] == 0) else None


def design_filter(block: RawBlock, shift: int | None, settings: Settings) -> filters.RangeFilter:
    radar, long = block.radar, settings.range_filter == "long"
    return filters.design(
        radar.waveform, radar.sample_rate_hz, block.samples, shift, settings.weighting, long
    )


def receiver_delay_s(radar: wire.Radar, settings: Settings) -> float:
    return radar.rx_delay_s or 0.0 if settings.rx_delay_s is None else settings.rx_delay_s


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
