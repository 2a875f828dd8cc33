from typing import Annotated, Any, get_args

import typer

from onboard import OnboardError, Settings
from onboard._cli.forecast_flags import ForecastFlags
from onboard._cli.inputs import AsJson, From, Input, NavigationFile, RadarFile, To, request_for, settings_for
from onboard._cli.options import FlagSet
from onboard._runtime.telemetry.logs import log

_ALL: FlagSet = get_args(ForecastFlags)[1]
_USED = ("ground_height_m", "dem", "geoid_offset_m", "rx_delay_s", "time_offset_s", "ranges_m")
_Flags = Annotated[Settings, FlagSet(_ALL.build, [each for each in _ALL.flags if each.name in _USED])]
_FURTHEST_S = 300


def command(
    context: typer.Context,
    file: Input,
    settings: _Flags,
    radar: RadarFile = None,
    navigation: NavigationFile = None,
    from_s: From = None,
    to_s: To = None,
    search: Annotated[
        float, typer.Option(metavar="S", help="Try clock offsets this far either side of --time-offset.")
    ] = 30.0,
    as_json: AsJson = False,
) -> None:
    """Find the clock offset and the receiver's delay that make a flight sharpest, and print them as flags."""
    from onboard._io.sources import open_source
    from onboard._json import to_json
    from onboard._offline.calibration.report import find_offsets

    if not 0 < search <= _FURTHEST_S:
        raise OnboardError(f"--search cannot be {search:g}: give seconds above 0, up to {_FURTHEST_S}")
    request = request_for(file, radar, navigation, from_s, to_s, settings, context)
    source = open_source(file, radar, navigation, request.time_offset_s, request.geoid_offset_m, search + 10)
    settings = settings_for(source, settings, context)
    for note in source.notes:
        log.warning("%s", note)
    found = find_offsets(source, settings, search, from_s, to_s)
    fields: dict[str, Any] = {"clock_offset": found.clock._asdict(), "receiver_delay": found.delay._asdict()}
    print(to_json(fields | {"flags": found.flags}).decode() if as_json else found.text())
