"""Any stage's output, and any recording's messages, for a loop in Python."""

import os
from collections.abc import Collection, Iterable, Iterator
from typing import Any

from onboard import wire
from onboard._errors import OnboardError
from onboard._io.recording import Recording
from onboard._io.sources import open_source
from onboard._kernels.choice import choose
from onboard._processor import decode_input
from onboard._settings import Settings
from onboard.pipeline import Block, Stage, build_graph
from onboard.pipeline._alerts import log
from onboard.pipeline._builtin import Context
from onboard.pipeline._graph import BUILTIN, LEVEL_STAGES, Level, UserStage, lineage
from onboard.pipeline._group import StageGroup
from onboard.pipeline._user_stage import on_host


class _DopplerReader(Stage):
    """Stands for the caller, since the graph has the Doppler stage only if something reads it."""

    name, beside = "caller_of_outputs", "doppler"

    def process(self, block: Block) -> None:
        return


def outputs(
    source: str | os.PathLike[str] | Iterable[Any],
    stage: str | None = None,
    settings: Settings | None = None,
    stages: Iterable[UserStage] = (),
) -> Iterator[Any]:
    """The blocks that one stage yields or, if it yields none, its products. Only the stages up to it run.

    Of `mti` it gives the detections, one for each pass of a mover. A `Processor` gives tracks too.

    Args:
        source: A file that `onboard replay` takes without flags, or input messages.
        stage: Its name. The default is the blocks as the source holds them.
        settings: The default is a recording's own.
        stages: The user's own stages, as `Processor` takes them.
    """
    level: Level = "raw"
    notes: list[str] = []
    if isinstance(source, str | os.PathLike):
        offsets = settings or Settings()
        opened = open_source(
            os.fspath(source), None, None, offsets.time_offset_s, offsets.geoid_offset_m or None
        )
        entries: Iterable[Any] = opened
        level, notes, settings = opened.level, opened.notes, settings or opened.recorded_settings()
    else:
        entries, settings = _inputs(source), settings or Settings()
    name = "intake" if stage in (None, LEVEL_STAGES[level]) else str(stage)
    readers = [_DopplerReader] if name == "doppler" and level != "prefiltered" else []
    graph = build_graph(settings, [*stages, *readers], level)
    if name not in graph or (stage == "intake" and level != "raw"):
        if stage == "autofocus":
            raise OnboardError("the stage autofocus does not run: give Settings(autofocus=True)")
        cause = f"does not run for these {level} pulses" if name in BUILTIN else "does not exist"
        choices = [LEVEL_STAGES[level], *list(graph)[1:], *["doppler"] * (level != "prefiltered")]
        raise OnboardError(f"the stage {stage} {cause}: choose from {', '.join(dict.fromkeys(choices))}")
    context = Context(settings, choose(settings.backend)[0])
    group = StageGroup(graph, lineage(graph, name), context)

    def chosen() -> Iterator[Any]:
        for maker, output in group.run(entries):
            if maker == name and isinstance(output, Block):
                yield on_host(output, context.backend.memory.to_host)
            elif maker == name and graph[name].output is None and not isinstance(output, wire.Tracks):
                yield output
        for note in notes:
            log.warning("%s", note)

    return chosen()


def _inputs(messages: Iterable[Any]) -> Iterator[Any]:
    has_pulses = False
    for entry in map(decode_input, messages):
        has_pulses |= isinstance(entry, wire.Pulses)
        yield entry
    if not has_pulses:
        raise OnboardError("the messages hold no pulses; for a recording of processed ones, give its path")


def messages(
    recording: str | os.PathLike[str], only: Collection[type[wire.Message]] | type[wire.Message] | None = None
) -> Iterator[wire.Message]:
    """The inputs and the products that a recording holds, in the order in which they were recorded.

    Compressed and pre-filtered pulses are no messages: `outputs` gives them.

    Args:
        only: The classes wanted. Those of a user's own topics must be named here to be read.
    """
    only = [only] if isinstance(only, type) else only
    if not all(isinstance(kind, type) and issubclass(kind, wire.Message) for kind in only or ()):
        raise OnboardError(f"only must list classes of messages, such as [wire.Gps], and not {only!r}")
    opened = Recording(os.fspath(recording))
    topics = None if only is None else {kind.topic for kind in only}
    for record in opened.records(lambda topic, _: topics is None or topic in topics):
        try:
            if message := wire.decode([record.topic.encode(), *record.frames], only):
                yield message
        except wire.WireError as error:
            log.warning("skipped a recorded message: %s", error)
    for fault in opened.faults:
        log.warning("%s", fault)
