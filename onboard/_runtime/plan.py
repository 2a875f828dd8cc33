"""What the supervisor tells the workers, and what they report. All of it travels as plain data."""

import msgspec
from msgspec import Struct

from onboard._settings import Settings
from onboard.pipeline._graph import Graph, Level
from onboard.pipeline._statistics import StageStatistics

# The first frame of each message from a worker to the supervisor.
REPORT, PRODUCT = b"report", b"product"
INPUT, SHED, REFUSED, BLOCK = b"input", b"shed", b"refused", b"block"  # for the recording
REPORT_DEPTH = 32  # messages in ZeroMQ's queues between a worker and the supervisor, at each end


class WorkerSpec(Struct, kw_only=True):
    """One worker process: its stages, of which the first takes its input at `endpoint`."""

    stages: list[str]
    host: str = ""
    endpoint: str = ""

    @property
    def name(self) -> str:
        return "+".join(stage for stage in self.stages if stage != "intake") or "intake"


class SourceSpec(Struct, kw_only=True):
    endpoint: str
    name: str
    own: bool = False  # started by this run
    receiver: bool = False  # of --gps, whose fixes replace all others
    key: str | None = None


class RunPlan(Struct, kw_only=True):
    """One run, as one host sees it. `workers` are in the graph's order, so intake's is the first."""

    settings: Settings
    level: Level
    graph: Graph
    workers: list[WorkerSpec]
    sources: list[SourceSpec]
    backend: str
    host: str
    main_host: str
    report_endpoint: str
    keys: str | None
    record_level: Level | None
    idle_timeout_s: float | None
    max_backlog_s: float
    socket_files: list[str] = []  # for the fork server to remove, if the supervisor is killed

    def upstream_of(self, worker: WorkerSpec) -> WorkerSpec | None:
        upstream = self.graph[worker.stages[0]].upstream
        return next((other for other in self.workers if upstream in other.stages), None)


class ControlFlags(Struct, kw_only=True):
    """What the supervisor asks of the workers. All are sent whenever one changes."""

    start: bool = False  # subscribe to the sources
    stop: bool = False  # finish what is held
    drain: bool = False  # the front-end has exited, so stop once the input is quiet
    exit: bool = False  # the run is over
    taps: bool = False
    lossless: bool = False


class StageSpan(Struct, array_like=True):
    """One stage's work on one block, of which `t_ns` is the first pulse. Other times are the wall clock's."""

    stage: str
    t_ns: int
    channel: str
    rows: int
    sent_ns: int  # when its last pulse was sent or, if that is not known, when the block's input arrived
    queued_ns: int
    start_ns: int
    end_ns: int  # after whatever the worker did with the outputs
    work_ns: int  # without that


class WorkerStatus(Struct, kw_only=True, tag=True):
    """A worker's running totals. Its first says that it is ready."""

    worker: str
    generation: int  # how often it has been restarted
    clock_s: float  # its own monotonic clock
    stages: dict[str, StageStatistics]
    cpu_s: float  # since its first pulse
    began: bool  # whether that has come
    data_ns: int  # the time of the newest pulse that it took, or 0
    source_sent_ns: int | None = None  # of that pulse
    resumed_ns: tuple[int, int] | None = None  # the gap in the data around its restart
    lossless: bool = False
    source_alerts: list[tuple[str, str]] = []  # the cause and cure of what is now wrong with the sources
    joined_at: int | None = None  # the counter of the first pulse that it saw
    ended_by: str | None = None
    spans: list[StageSpan] = []  # since its last status


class WorkerLogRecord(Struct, tag=True):
    worker: str
    level: int
    text: str


class WorkerExit(Struct, tag=True):
    """From a fork server. A `fatal` cause is the user's to cure, and a restart would not help."""

    worker: str
    cause: str
    fatal: bool = False


encode = msgspec.msgpack.Encoder(enc_hook=lambda value: value.tolist()).encode
decode_report = msgspec.msgpack.Decoder(WorkerStatus | WorkerLogRecord).decode
