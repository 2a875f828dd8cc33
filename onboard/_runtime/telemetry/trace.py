"""Each block's way through the stages and their queues, in the Trace Event format that Perfetto opens.

A worker is a process, and a stage's work on a block is a slice. Within one worker, the slices of later stages
nest in that of the stage which feeds them. A wait in a queue is an asynchronous slice, with an arrow from the
worker that sent the block.
"""

import os
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from queue import Full, Queue
from typing import Any

import msgspec

from onboard._errors import OnboardError
from onboard._io import disk
from onboard._runtime.plan import RunPlan, StageSpan

_HEAD, _TAIL = b'{"traceEvents":[\n', b"\n]}\n"
_MOST_WAITING = 4000  # reports, which is some minutes of them


class TraceWriter:
    """The file is whole JSON after every write. Spans that the disk does not take are left out.

    Attributes:
        fault: The cause and the cure, while that is happening.
    """

    def __init__(self, path: Path, plan: RunPlan) -> None:
        self._path, self._plan, self._began_ns, self._ids = path, plan, time.time_ns(), count(1)
        self._pids = {worker.name: pid for pid, worker in enumerate(plan.workers, 1)}
        self._upstream_pids = {
            worker.name: self._pids[upstream.name]
            for worker in plan.workers
            if (upstream := plan.upstream_of(worker))
        }
        self.fault: tuple[str, str] | None = None
        head = _HEAD + msgspec.json.encode(list(self._names()))[1:-1]
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            if not _HEAD.startswith(os.read(self._file, len(_HEAD))):
                os.close(self._file)
                raise OnboardError(f"{path} exists and is not a trace: give --trace another name")
            os.truncate(self._file, 0)
            disk.write_at(self._file, head + _TAIL, 0)
        except OSError as error:
            raise OnboardError(f"cannot write {path}: {error.strerror}; give --trace another") from None
        self._end = len(head)
        self._waiting: Queue[bytes] = Queue(_MOST_WAITING)
        self._thread = threading.Thread(target=self._write, daemon=True)
        self._thread.start()

    def add(self, worker: str, spans: Sequence[StageSpan]) -> None:
        if events := [event for span in spans for event in self._events(worker, span)]:
            try:
                self._waiting.put_nowait(b",\n" + msgspec.json.encode(events)[1:-1])
            except Full:
                self.fault = f"the disk has stalled at {self._path}, so the trace has a gap", "check the disk"

    def close(self) -> None:
        with suppress(Full):
            self._waiting.put_nowait(b"")
            self._thread.join(disk.PATIENCE_S)

    def _names(self) -> Iterator[dict[str, Any]]:
        for worker in self._plan.workers:
            track, stages = _track(self._pids[worker.name]), "+".join(worker.stages)
            yield {
                "ph": "M",
                "name": "process_name",
                **track,
                "args": {"name": f"{stages} {worker.host}".strip()},
            }
            yield {"ph": "M", "name": "thread_name", **track, "args": {"name": stages}}

    def _events(self, worker: str, span: StageSpan) -> Iterator[dict[str, Any]]:
        track = _track(self._pids[worker])
        queued_us, start_us = ((t_ns - self._began_ns) / 1e3 for t_ns in (span.queued_ns, span.start_ns))
        # As text, since a viewer's numbers do not hold so many digits.
        block = {"t_ns": str(span.t_ns), "channel": span.channel, "rows": span.rows}
        yield {
            "ph": "X",
            "cat": "stage",
            "name": span.stage,
            "ts": start_us,
            "dur": (span.end_ns - span.start_ns) / 1e3,
            **track,
            "args": block | {"work_ms": span.work_ns / 1e6, "age_ms": (span.start_ns - span.sent_ns) / 1e6},
        }
        if queued_us < start_us:
            wait = {"cat": "queue", "name": f"queue of {span.stage}", "id": next(self._ids), **track}
            yield {"ph": "b", "ts": queued_us, **wait, "args": block}
            yield {"ph": "e", "ts": start_us, **wait}
            if sender := self._upstream_pids.get(worker):
                yield {"ph": "s", "ts": queued_us, **wait, **_track(sender)}
                yield {"ph": "f", "ts": start_us, **wait, "bp": "e"}

    def _write(self) -> None:
        while content := self._waiting.get():
            try:
                disk.write_at(self._file, content + _TAIL, self._end)
                self._end, self.fault = self._end + len(content), None
            except OSError as error:
                cause, cure = disk.explain(error, self._path)
                self.fault = f"{cause}, so the trace has a gap", cure
                with suppress(OSError):
                    os.truncate(self._file, self._end + len(_TAIL))
                    disk.write_at(self._file, _TAIL, self._end)
        os.close(self._file)


def _track(pid: int) -> dict[str, int]:
    return {"pid": pid, "tid": pid}
