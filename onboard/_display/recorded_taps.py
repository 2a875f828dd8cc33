"""The engineer's view of a finished run. Taps are not recorded, so they are made again from the pulses."""

from pathlib import Path

import msgspec

from onboard import wire
from onboard._errors import OnboardError

# In the first, the attitude stage finds the beam again. A spectrum of slow pulses needs the second.
_SPANS_S = (4.0, 16.0)
_TAPPED = ("intake", "compress", "attitude", "prefilter")


def recorded_taps(recording: Path, t_s: float) -> list[wire.Tap]:
    """The last of each view, and all of the real beam, from the seconds before a time in UTC."""
    # These load the kernels, which a page that stays on the image never needs.
    from onboard._io.sources import open_source, play
    from onboard._stages.taps import Taps
    from onboard.pipeline._builtin import Context
    from onboard.pipeline._graph import build_graph
    from onboard.pipeline._group import StageGroup

    source = open_source(str(recording))
    settings = msgspec.structs.replace(source.recorded_settings(), backend="cpu", threads=1, autofocus=False)
    to_s = t_s - source.start_ns / 1e9 - (settings.time_offset_s if source.level == "raw" else 0)
    if not -_SPANS_S[0] < to_s < 1e9:
        raise OnboardError("the recording has no pulses of this time")
    to_s = max(to_s, 1.0)
    graph, context = build_graph(settings, level=source.level), Context(settings)
    for span_s in _SPANS_S:
        group, taps = StageGroup(graph, graph.keys() & _TAPPED, context), Taps(context)
        for stage in group.stages.values():
            stage._alerts.quiet = True
        span = play.PulseSpan.of(source, max(to_s - span_s, 0), to_s)
        entries = play.within(source.read(span.reading_ns), span)
        made = [tap for stage, output in group.run(entries) for tap in taps.look(stage, output)]
        last = {tap.view: tap for tap in made}
        if "range_doppler" in last or to_s < span_s:
            break
    return [tap for tap in made if tap.view == "real_beam" or tap is last[tap.view]]
