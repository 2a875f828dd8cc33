"""Front-ends: recordings, other radars' files and GNSS receivers, turned into wire messages."""

from pathlib import Path

from onboard._errors import OnboardError
from onboard._io.recording import Recording, layout
from onboard._io.recording.opening import resembles
from onboard._io.recording.playback import Playback
from onboard._io.sources import saved_flight
from onboard._io.sources.source import ReplaySource

__all__ = ["ReplaySource", "is_recording", "open_recording", "open_source"]


def open_source(
    path: str | Path,
    radar: str | Path | None = None,
    navigation: str | Path | None = None,
    time_offset_s: float = 0.0,
    geoid_offset_m: float | None = None,
    margin_s: float = 10.0,
) -> ReplaySource:
    """Whatever `onboard replay` takes. The other arguments are for SigMF and plain I/Q files.

    Args:
        radar: The TOML description; by default the file of the same name that ends in .toml.
            For a recording, the keys that override its own.
        navigation: The log; by default the one that the description names.
        time_offset_s: How far the log's clock is ahead of the pulses'. No time is changed here.
        geoid_offset_m: For a log whose heights are above sea level.
        margin_s: How much of the log is read on each side of the pulses.
    """
    path = Path(path)
    if not abs(time_offset_s) <= 4e9 or not abs(geoid_offset_m or 0) <= 200:
        raise OnboardError("--time-offset must be within 4e9 s of zero, and --geoid-offset within 200 m")
    if not path.exists() and Path(f"{path}.sigmf-meta").exists():
        path = Path(f"{path}.sigmf-meta")
    if is_recording(path):
        if navigation:
            raise OnboardError(f"{path} is a recording, which holds its navigation: leave out --navigation")
        return _as_source(open_recording(path, radar))
    if source := _self_described(path):
        if radar or navigation:
            raise OnboardError(f"{path} is {source.description}: leave out --radar and --navigation")
        return source

    from onboard._io.sources import continuous, gnuradio, iq, sigmf
    from onboard._io.sources.description import read_description
    from onboard._io.sources.sample_file import refuse_container

    if path.suffix.lower() == ".toml":
        raise OnboardError(f"{path} is a description: name the file of samples, and give --radar {path}")
    radar = radar or next(filter(Path.is_file, [path.with_suffix(".toml")]), None)
    description = read_description(Path(radar)) if radar else None
    log_path = Path(navigation) if navigation else description.navigation if description else None
    log = iq.LogOptions(log_path, time_offset_s, geoid_offset_m, margin_s)
    if path.suffix.lower() in (sigmf.META, sigmf.DATA, sigmf.ARCHIVE):
        return sigmf.open_sigmf(path, description, log)
    if description is None:
        refuse_container(path)
        raise OnboardError(
            f"{path} is not a recording or SigMF; if it is plain I/Q samples, describe them with "
            "--radar FILE.toml (docs/replay-a-flight.md)"
        )
    data = iq.SampleFile(path, 0, path.stat().st_size)
    if gnuradio.has_headers(path):
        if not description.layout.continuous:
            raise OnboardError(
                f"{path} is from GNU Radio's File Meta Sink: add continuous = true under [pulses]"
            )
        if description.receivers > 1:
            raise OnboardError(
                f"{path} is from GNU Radio's File Meta Sink, which is read for one receiver: for several, "
                "interleave them into a plain File Sink, or save SigMF"
            )
        gnuradio.read_headers(data)
    return (continuous.open_continuous if description.layout.continuous else iq.open_iq)(
        data, description, log
    )


def is_recording(path: Path) -> bool:
    return path.is_file() and (path.suffix.lower() == ".mcap" or resembles(_head(path), layout.MAGIC))


def open_recording(path: Path, radar: str | Path | None = None) -> Recording:
    """With the keys of the TOML file `radar` in place of the recorded ones."""
    if radar is None:
        return Recording(path)
    from onboard._io.sources.mended import MendedRecording

    return MendedRecording(path, Path(radar))


def _self_described(path: Path) -> ReplaySource | None:
    if not path.exists():
        raise OnboardError(f"{path} does not exist: give a recording, a SigMF file or a file of I/Q samples")
    if path.is_dir() or path.suffix.lower() == ".mat":
        from onboard._io.sources import radarsat

        folder = path if path.is_dir() else path.parent
        if not any((folder / name).exists() for name in (radarsat.ECHOES, radarsat.PARAMETERS)):
            raise _no_echoes(path)
        return radarsat.open_block(folder)
    if _head(path).startswith(b"\x89HDF"):
        from onboard._io.sources.alos import open_alos

        return open_alos(path)
    if _head(path) == saved_flight.MAGIC[:8]:
        return saved_flight.open_saved_flight(path)
    return None


def _no_echoes(path: Path) -> OnboardError:
    """For a folder or a .mat file that is no RADARSAT-1 block. It is most often the folder of a run."""
    if not path.is_dir():
        return OnboardError(f"{path} is not a RADARSAT-1 block: name a recording, SigMF or I/Q file")
    near = [Path(f"{path}.mcap"), *sorted(path.glob("*.mcap"))]
    hint = next((f", such as {each}" for each in near if each.is_file()), "")
    if (path / "summary.json").exists():
        return OnboardError(f"{path} holds a run's results and no pulses: give the run's --record file{hint}")
    return OnboardError(
        f"{path} is a folder, and not a RADARSAT-1 block: name a recording, SigMF or I/Q file{hint}"
    )


def _as_source(recording: Recording) -> ReplaySource:
    playback, opening = Playback(recording), recording.opening
    return ReplaySource(
        f"a recording of {opening.level} pulses",
        opening.level,
        playback.start_ns,
        playback.find_end_ns,
        playback.read,
        playback.notes,
        opening.settings,
        opening.stage_texts,
        read_outline=playback.outline,
    )


def _head(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(8)
    except OSError as error:
        raise OnboardError(f"cannot read {path}: {error.strerror}") from None
