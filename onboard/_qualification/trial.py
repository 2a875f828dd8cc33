"""Flying a scenario: the simulator in a process of its own, sending to the real stages."""

import json
import tempfile
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import zmq

from onboard import OnboardError, Processor, Settings
from onboard._json import to_json
from onboard._qualification.output import FinishedRun
from onboard._qualification.truth import Truth
from onboard._runtime.processes import ONE_THREAD, python, spawn
from onboard.pipeline import Stage

# As in the simulator's files. Its defaults are the Ku radar at 50 m/s in calm air over uniform ground.
ScenarioTable = dict[str, Any]
Messages = Iterator[list[bytes]]  # each as its frames
Value = TypeVar("Value")
_POLL_MS = 500


@dataclass(frozen=True)
class QualificationOptions:
    """What the user asked for. `keep` is a folder for the flights' files; the other paths are public data."""

    seed: int = 1
    quick: bool = False
    alos: Path | None = None
    keep: Path | None = None
    gotcha: Path | None = None
    radarsat: Path | None = None
    scenes: Path | None = None
    dems: Path | None = None
    flight_logs: Path | None = None


@dataclass(frozen=True)
class ProcessedFlight(FinishedRun):
    truth: Truth
    settings: Settings


class FlightTrials:
    """Flies a row's scenarios. It sets each flight's seed and navigation, and flies none twice."""

    def __init__(self, options: QualificationOptions, folder: Path, realistic: bool = False) -> None:
        self.options, self.quick, self.realistic = options, options.quick, realistic
        self.folder = folder / ("realistic" if realistic else "perfect")
        self._made: dict[Any, Any] = {}

    def once(self, make: Callable[["FlightTrials"], Value]) -> Value:
        """`make(self)`, computed for the first row of the group that asks."""
        if make not in self._made:
            self._made[make] = make(self)
        return self._made[make]

    def fly(
        self,
        name: str,
        scenario: ScenarioTable,
        settings: Settings | None = None,
        stages: Sequence[Stage] = (),
    ) -> ProcessedFlight:
        """One flight, whose name must be unique among all rows'. A `seed` in it is added to the user's."""
        return self.fly_each(name, scenario, [settings or Settings()], stages)[0]

    def fly_each(
        self, name: str, scenario: ScenarioTable, settings: Sequence[Settings], stages: Sequence[Stage] = ()
    ) -> list[ProcessedFlight]:
        """The same echoes under several settings. `stages` join the chain under each."""
        folder = self._folder(name)
        runs = {folder / f"out-{number}": each for number, each in enumerate(settings)}

        def process(messages: Messages) -> None:
            with ExitStack() as stack:
                processors = [stack.enter_context(Processor(each, out, stages)) for out, each in runs.items()]
                for frames in messages:
                    for processor in processors:
                        processor.feed(frames)

        _, truth = self._simulate(folder, scenario, process)
        return [ProcessedFlight(out, truth, each) for out, each in runs.items()]

    def listen(
        self, name: str, scenario: ScenarioTable, take: Callable[[Messages], Value]
    ) -> tuple[Value, Truth]:
        """What `take` makes of a flight's messages, which it must read to the end, and the truth."""
        return self._simulate(self._folder(name), scenario, take)

    def _folder(self, name: str) -> Path:
        # A task that Dask runs again, or a row that retries a failed flight, finds the name taken.
        if (self.folder / name).exists():
            return Path(tempfile.mkdtemp(prefix=f"{name}-", dir=self.folder))
        (self.folder / name).mkdir(parents=True)
        return self.folder / name

    def _simulate(
        self, folder: Path, scenario: ScenarioTable, take: Callable[[Messages], Value]
    ) -> tuple[Value, Truth]:
        navigation = dict.fromkeys(("perfect", "roll"), not self.realistic) | scenario.get("navigation", {})
        seed = 1000 * self.options.seed + scenario.get("seed", 0)
        whole = json.loads(to_json(scenario | {"navigation": navigation, "seed": seed}))
        scenario_file, truth_file = folder / "scenario.toml", folder / "truth.json"
        scenario_file.write_text("".join(f"{key} = {_toml(each)}\n" for key, each in whole.items()), "utf-8")
        command = python("simulator", "fly", str(scenario_file), "--truth", str(truth_file))
        with closing(_receive([*command, "--pace", "lossless", "--quiet"])) as messages:
            value = take(messages)
        return value, Truth.read(truth_file)


def last_line(errors: str, status: int) -> str:
    """Why a program failed, from its standard error."""
    return (errors.strip().splitlines() or [f"exit status {status}"])[-1]


def _toml(value: Any) -> str:
    """The standard library reads TOML, but cannot write it."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False)


def _receive(command: list[str]) -> Generator[list[bytes], None, None]:
    """Start the simulator and yield its messages, until it has ended and written its truth."""
    with ExitStack() as stack:
        endpoint = f"ipc://{stack.enter_context(tempfile.TemporaryDirectory(prefix='onboard-'))}/sim"
        errors = stack.enter_context(tempfile.TemporaryFile("w+"))
        socket = stack.enter_context(stack.enter_context(zmq.Context()).socket(zmq.SUB))
        socket.linger, socket.rcvhwm = 0, 100
        socket.subscribe(b"")
        socket.connect(endpoint)
        process = spawn([*command, "--bind", endpoint], variables=ONE_THREAD, stderr=errors)
        stack.enter_context(process)
        stack.callback(process.kill)
        ended = False
        while not ended:
            exited = process.poll() is not None
            if socket.poll(_POLL_MS):
                frames = socket.recv_multipart()
                ended = frames[0] == b"end"
                yield frames
            elif exited:
                break
        socket.close()  # over ipc, the simulator waits for its reader to leave
        if process.wait() or not ended:
            errors.seek(0)
            raise OnboardError(f"the simulator failed: {last_line(errors.read(), process.returncode)}")
