"""Runs a user's stage among the built-in ones, whose kernels trust their input."""

from collections.abc import Callable, Iterator
from typing import Any

import msgspec
import numpy as np

from onboard import wire
from onboard.pipeline._blocks import (
    BLOCK_NS,
    AnyBlock,
    Block,
    CompressedBlock,
    DopplerBlock,
    PrefilteredBlock,
    RawBlock,
    check_complex,
)
from onboard.pipeline._builtin import BuiltinStage, Context
from onboard.pipeline._graph import Node
from onboard.pipeline._loading import StageError, as_stage_error, file_of, read_spec
from onboard.pipeline._stage import Stage
from onboard.pipeline._statistics import Counters, StageStatistics
from onboard.wire._messages import SECOND_NS

_KINDS: dict[Any, type[AnyBlock]] = {
    "raw": RawBlock,
    "compressed": CompressedBlock,
    "prefiltered": PrefilteredBlock,
    "doppler": DopplerBlock,
}
_ROW_TYPES = {
    "t_ns": np.int64,
    "sent_ns": np.int64,
    "weight": np.float32,
    "position_m": np.float64,
    "last_pulse_ns": np.int64,
    "delay_s": np.float64,
    "attenuation_db": np.float32,
    "shift": np.int32,
    "doppler_hz": np.float64,
}
_STANDARD_PRODUCTS = (wire.Attitude, wire.Detections, wire.Tracks, wire.Grid, wire.Image, wire.ComplexImage)
# The keys of a stage's entry in `health` that the run fills in.
_RESERVED = {"cpu_s", "busy_s", "load", "latency_s", "notes", "restarts", "worker", "pid"}
_MOST_HELD_BLOCKS = 5 * SECOND_NS // BLOCK_NS
_NO_MORE = object()


def on_host(block: Any, to_host: Callable[[Any], np.ndarray]) -> Any:
    """A block as a user gets it: in NumPy arrays that are read-only, since other stages share them."""

    def frozen(array: np.ndarray) -> np.ndarray:
        view = array.view()
        view.flags.writeable = False
        return view

    fields = {key: getattr(block, key, None) for key in _ROW_TYPES}
    changes: dict[str, Any] = {key: frozen(array) for key, array in fields.items() if array is not None}
    if isinstance(block, RawBlock):
        return block.replace(batches=list(map(frozen, block.batches)), **changes)
    return block.replace(data=frozen(to_host(block.data)), **changes)


class UserStageAdapter(BuiltinStage):
    """Counts what the stage takes and yields, checks what it yields, and names its line in an exception."""

    def __init__(self, context: Context, node: Node) -> None:
        super().__init__(context)
        self._node, self._to_host = node, context.backend.memory.to_host
        stage, options = node.stage, dict[str, Any]()
        if isinstance(stage, str):
            _, stage, options, _ = read_spec(stage)
        self._file = file_of(stage if isinstance(stage, type) else type(stage))
        self._stage: Stage = Stage.__new__(stage) if isinstance(stage, type) else stage
        self._stage.settings, self._stage._alerts = context.settings, self._alerts
        for key in self._stage.counters:  # an object may have served another run
            self._stage.counters[key] = 0
        if isinstance(stage, type):  # only now, so that the constructor has the settings and can alert
            with as_stage_error(node.name, self._file):
                self._stage.__init__(**options)  # type: ignore[misc]
        self._needs_beam = node.name == "attitude"
        self._last_start_ns: dict[str, int] = {}  # of each channel's last block
        self._unanswered = 0  # blocks taken since one was yielded
        self._products: tuple[Any, ...] = (*_STANDARD_PRODUCTS, *self._stage.topics)

    def process(self, block: Any) -> Iterator[Any]:
        self.counters["in"] += block.rows
        self._unanswered += block.primary
        self._needs_beam |= getattr(block, "beam", None) is not None
        yield from self._outputs(self._stage.process, on_host(block, self._to_host))
        if self._unanswered > _MOST_HELD_BLOCKS:
            self._alert_no_blocks()

    def finish(self) -> Iterator[Any]:
        yield from self._outputs(self._stage.finish)
        if self.counters["in"] and not self.counters["out"]:
            self._alert_no_blocks()

    def statistics(self) -> StageStatistics:
        with as_stage_error(self._node.name, self._file):
            figures = [dict(self._stage.counters), self._stage.gauges()]
            plain = msgspec.to_builtins(figures, enc_hook=lambda value: value.tolist())
            counters, gauges = msgspec.convert(plain, tuple[Counters, dict[str, Any]])
        if clashes := (_RESERVED & counters.keys()) | ((_RESERVED | self.counters.keys()) & gauges.keys()):
            raise StageError(self._node.name, f"must not call a counter or gauge {min(clashes)!r}")
        return super().statistics().merged(StageStatistics(counters=counters, gauges=gauges))

    def _alert_no_blocks(self) -> None:
        if self._node.output:
            cause = f"the stage {self._node.name} yields no blocks, so the stages after it get nothing"
            self.alert(cause, "yield each block, or set beside instead of after")

    def _outputs(self, method: Callable[..., Any], *arguments: Any) -> Iterator[Any]:
        with as_stage_error(self._node.name, self._file):
            result = method(*arguments)
        if not isinstance(result, Iterator | list | tuple):
            result = () if result is None else [result]
        outputs = iter(result)
        while True:
            with as_stage_error(self._node.name, self._file):
                output = next(outputs, _NO_MORE)
            if output is _NO_MORE:
                return
            try:
                output = self._checked(output)
            except (AttributeError, TypeError, ValueError, wire.WireError) as error:
                frame = getattr(outputs, "gi_frame", None)
                place = f"{frame.f_code.co_filename}, line {frame.f_lineno}" if frame else self._file
                raise StageError(self._node.name, f"yielded what it must not: {error} ({place})") from None
            if isinstance(output, Block):
                self.counters["out"] += output.rows
                self._unanswered = 0
            elif self._node.output is None and not isinstance(output, wire.Grid | wire.ComplexImage):
                self.counters["out"] += output.lines if isinstance(output, wire.Image) else 1
            yield output

    def _checked(self, output: Any) -> Any:
        kind, name = _KINDS.get(self._node.output), type(output).__name__
        if type(output) in self._products:  # as a consumer would get it, and no longer the stage's own array
            return wire.decode([bytes(frame) for frame in wire.encode(output)], self._products)
        if isinstance(output, wire.Message):
            raise TypeError(f"{name} is not among its topics")
        if kind is None:
            raise TypeError(f"a {name}, but no stage takes its blocks; to change them, set after")
        if not isinstance(output, kind):
            raise TypeError(f"a {name}, where the next stage takes a {kind.__name__}")
        if self._needs_beam and output.pose and getattr(output, "beam", None) is None:
            raise ValueError("a block has no beam; yield block.steered(pitch_rad, yaw_rad)")
        if output.rows and kind is not DopplerBlock:
            if self._last_start_ns.get(output.channel) == output.t_ns[0]:
                raise ValueError("the same pulses again; yield each block once")
            self._last_start_ns[output.channel] = output.t_ns[0]
        return _checked_block(output)


def _checked_block(block: AnyBlock) -> AnyBlock:
    if not (block.rows or isinstance(block, PrefilteredBlock)):
        raise ValueError("a block has no pulses; yield nothing instead")
    if (block.pose is None) != (block.position_m is None):
        raise ValueError("a block must have both pose and position_m, or neither")
    columns = {
        key: _array(key, values, dtype, (block.rows, 3) if key == "position_m" else (block.rows,))
        for key, dtype in _ROW_TYPES.items()
        if (values := getattr(block, key, None)) is not None
    }
    if isinstance(block, RawBlock):
        shapes = [batch.shape for batch in block.batches]
        if sum(shape[1] for shape in shapes) != np.count_nonzero(block.weight):
            raise ValueError("the batches do not hold the rows whose weight is above 0")
        parts = 1 if shapes and shapes[0][-1] == 1 else 2
        receivers = len(block.axes[0].values)
        batches = [
            _array(
                "data",
                batch,
                "i2" if batch.dtype == "i2" else "f4",
                (receivers, shape[1], block.samples, parts),
            )
            for batch, shape in zip(block.batches, shapes, strict=True)
        ]
        return block.replace(batches=batches, **columns)
    sensor, beam = block.sensor, block.beam
    check_complex(block.data)
    data = _array("data", block.data, np.complex64, (len(sensor.receivers_m), block.rows, sensor.gates))
    if not 0 <= block.whole_gates[0] <= block.whole_gates[1] <= sensor.gates:
        raise ValueError(f"whole_gates is {block.whole_gates}, but there are {sensor.gates} gates")
    if beam:
        centroid_hz = _array("beam.centroid_hz", beam.centroid_hz, np.float32, (sensor.gates,))
        beam = msgspec.structs.replace(beam, centroid_hz=centroid_hz)
    return block.replace(data=data, beam=beam, **columns)


def _array(name: str, values: Any, dtype: Any, shape: tuple[int, ...]) -> np.ndarray:
    """A writable array is copied, since the stage may fill it again while later stages still hold it."""
    shared = isinstance(values, np.ndarray) and not values.flags.writeable
    array = np.array(values, dtype, order="C", copy=None if shared else True)
    if array.shape != shape:
        raise ValueError(f"{name} has the shape {array.shape}, but its block describes {shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity")
    return array
