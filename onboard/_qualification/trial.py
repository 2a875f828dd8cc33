"""Flying a scenario: the simulator in a process of its own, sending to the real stages."""

import json
import tempfile
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import zmq

from onboard import wire
from onboard._errors import OnboardError
from onboard._processor import Processor
from onboard._qualification.output import Output
from onboard._qualification.truth import Truth
from onboard._runtime.processes import python, spawn
from onboard._settings import Settings

# As in the simulator's files. Its defaults are the Ku radar at 50 m/s in calm air over uniform ground.
Scenario = dict[str, Any]
Watch = Callable[[str, Any], None]  # given each stage's name and each of its outputs
Value = TypeVar("Value")
_POLL_MS = 500


@dataclass(frozen=True)
class Plan:
    """What the user asked for. `keep` is a folder for the flights' files; the other paths are real echoes."""

    seed: int = 1
    quick: bool = False
    alos: Path | None = None
    keep: Path | None = None
    gotcha: Path | None = None
    radarsat: Path | None = None


class Flight(Output):
    """A run's files, with the truth and the settings."""

    def __init__(self, folder: Path, truth: Truth, settings: Settings) -> None:
        super().__init__(folder)
        self.truth, self.settings = truth, settings


class Trial:
    """What a row is given. It sets each flight's seed and navigation, and flies none twice."""

    def __init__(self, plan: Plan, folder: Path, realistic: bool = False) -> None:
        self.plan, self.quick, self.realistic = plan, plan.quick, realistic
        self.folder = folder / ("realistic" if realistic else "perfect")
        self._made: dict[Any, Any] = {}

    def once(self, make: Callable[["Trial"], Value]) -> Value:
        """`make(self)`, computed for the first row of the group that asks."""
        if make not in self._made:
            self._made[make] = make(self)
        return self._made[make]

    def fly(
        self, name: str, scenario: Scenario, settings: Settings | None = None, watch: Watch | None = None
    ) -> Flight:
        """One flight, whose name must be unique among all rows'. A `seed` in it is added to the user's."""
        return self.fly_each(name, scenario, [settings or Settings()], watch)[0]

    def fly_each(
        self, name: str, scenario: Scenario, settings: Sequence[Settings], watch: Watch | None = None
    ) -> list[Flight]:
        """The same echoes under several settings. `watch` sees into the first."""
        folder = self._folder(name)
        outs = [folder / f"out-{number}" for number in range(len(settings))]
        with ExitStack() as stack:
            processors = [
                stack.enter_context(WatchedProcessor(each, out, watch if out is outs[0] else None))
                for each, out in zip(settings, outs, strict=True)
            ]
            for frames in stack.enter_context(closing(_receive(self._command(scenario, folder)))):
                for processor in processors:
                    processor.feed(frames)
        truth = Truth.read(folder / "truth.json")
        return [Flight(out, truth, each) for each, out in zip(settings, outs, strict=True)]

    def listen(
        self, name: str, scenario: Scenario, take: Callable[[Iterator[Any]], Value]
    ) -> tuple[Value, Truth]:
        """What `take` makes of a flight's messages, which it must read to the end, and the truth."""
        folder = self._folder(name)
        with closing(_receive(self._command(scenario, folder))) as received:
            value = take(wire.decode(frames) for frames in received)
        return value, Truth.read(folder / "truth.json")

    def _folder(self, name: str) -> Path:
        self.folder.mkdir(parents=True, exist_ok=True)
        # A task that Dask runs again, or a row that retries a failed flight, finds the name taken.
        if (self.folder / name).exists():
            return Path(tempfile.mkdtemp(prefix=f"{name}-", dir=self.folder))
        (self.folder / name).mkdir()
        return self.folder / name

    def _command(self, scenario: Scenario, folder: Path) -> list[str]:
        navigation = {"perfect": not self.realistic, "roll": not self.realistic} | scenario.get(
            "navigation", {}
        )
        seed = 1000 * self.plan.seed + scenario.get("seed", 0)
        whole = scenario | {"navigation": navigation, "seed": seed}
        text = "".join(
            f"{key} = {_toml(value)}\n" for key, value in msgspec.to_builtins(whole, enc_hook=_plain).items()
        )
        (folder / "scenario.toml").write_text(text, encoding="utf-8")
        files = [str(folder / "scenario.toml"), "--truth", str(folder / "truth.json")]
        return python("simulator", "fly", *files, "--pace", "lossless", "--quiet")


class WatchedProcessor(Processor):
    """A processor that shows what passes between its stages."""

    def __init__(self, settings: Settings, out: Path | None, watch: Watch | None) -> None:
        super().__init__(settings, out)
        self._watch = watch

    def _collect(self, outputs: Iterable[tuple[str, Any]]) -> list[wire.Message]:
        return super()._collect(map(self._show, outputs))

    def _show(self, output: tuple[str, Any]) -> tuple[str, Any]:
        if self._watch:
            self._watch(*output)
        return output


def _plain(value: Any) -> Any:
    return value.tolist()


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list | tuple):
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
        one_thread = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        process = stack.enter_context(
            spawn([*command, "--bind", endpoint], variables=one_thread, stderr=errors)
        )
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
            last = (errors.read().strip().splitlines() or [f"exit status {process.returncode}"])[-1]
            raise OnboardError(f"the simulator failed: {last}")
