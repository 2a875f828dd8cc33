"""Which stages share a process, and on which host each process runs.

A process has one input, so its stages must be a connected part of the graph. Between hosts a link carries
8 bytes for each gate of each pulse, which is 164 MB/s at 20 kHz and 1024 gates: cut after the pre-filter.
"""

import re
import tomllib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta, Struct
from msgspec.structs import replace

from onboard._errors import OnboardError
from onboard._runtime.options import Options
from onboard._runtime.plan import WorkerSpec
from onboard._runtime.transport.sockets import host_and_port, is_loopback, private_endpoint
from onboard._text.decoding import read_text
from onboard.pipeline._graph import BUILTIN, Graph, Node

_FEW_CORES, _MANY_CORES = 3, 6
_BLOCK_READERS = "attitude", "mti", "prefilter"


class HostSpec(Struct, forbid_unknown_fields=True):
    address: Annotated[str, Meta(pattern=r"^([\w.-]+|[0-9a-fA-F:]+)$")]
    stages: list[str] = []


class Placement(Struct, forbid_unknown_fields=True, kw_only=True):
    """A placement file. `main` names the host of `onboard run`, which takes every stage not listed."""

    version: Annotated[int, Meta(ge=1, le=1)] = 1
    main: str
    hosts: dict[str, HostSpec]
    port: Annotated[int, Meta(ge=1, le=65000)] = 5600

    def endpoint(self, host: str, offset: int) -> str:
        return f"tcp://{host_and_port(self.hosts[host].address, self.port + offset)}"

    @property
    def control(self) -> str:
        return self.endpoint(self.main, 0)

    @property
    def reports(self) -> str:
        return self.endpoint(self.main, 1)

    def check_secured(self, options: Options) -> None:
        local = all(is_loopback(host.address) for host in self.hosts.values())
        if not (local or options.keys or options.insecure):
            raise OnboardError(
                "the placement reaches beyond loopback: give --keys DIR (see `onboard keys`), or --insecure"
            )


def read_placement(path: Path) -> Placement:
    try:
        placement = msgspec.convert(tomllib.loads(read_text(path)), Placement)
    except (ValueError, msgspec.ValidationError) as error:
        raise OnboardError(f"{path} is no placement file: {error}") from None
    except RecursionError:
        raise OnboardError(
            f"{path} is no placement file: its arrays or tables are nested too deeply"
        ) from None
    if placement.main not in placement.hosts:
        raise OnboardError(f"{path}: main is {placement.main!r}, but there is no [hosts.{placement.main}]")
    return placement


def fit_to_machine(graph: Graph, workers: list[WorkerSpec], backend: str, cores: int) -> list[WorkerSpec]:
    """The workers of one host whose user has not grouped the stages.

    On a few cores, the stages that read each compressed block share a process, and so a cache. On many, or
    with a GPU, intake decodes in a process of its own, which is worth a copy of the pulses.
    """
    if backend == "gpu":
        workers = join_on_device(graph, workers, workers[0].host)
    elif cores <= _FEW_CORES:
        workers = _joined(graph, workers, lambda node: node.builtin and node.name in _BLOCK_READERS)
    first, *rest = workers
    if (backend == "gpu" or cores >= _MANY_CORES) and first.stages[1:2] == ["compress"]:
        apart = replace(first, stages=first.stages[1:], endpoint=private_endpoint())
        return [replace(first, stages=["intake"]), apart, *rest]
    return workers


def join_on_device(graph: Graph, workers: list[WorkerSpec], host: str) -> list[WorkerSpec]:
    """The workers, with those of `host` joined wherever pulses would leave its GPU only to go back to it.

    Links between hosts keep their endpoints, so each host can do this for itself once it knows its back end.
    """
    here = {stage for worker in workers if worker.host == host for stage in worker.stages}
    return _joined(graph, workers, lambda node: node.on_device and node.name in here)


def _joined(graph: Graph, workers: list[WorkerSpec], joins: Callable[[Node], bool]) -> list[WorkerSpec]:
    """Each worker with the one that feeds it, where the stages at both ends of their link are to join."""
    joined: list[WorkerSpec] = []
    for worker in workers:
        first = graph[worker.stages[0]]
        feeder = next((each for each in joined if first.upstream in each.stages), None)
        if feeder and joins(first) and joins(graph[str(first.upstream)]):
            feeder.stages = [name for name in graph if name in feeder.stages + worker.stages]
        else:
            joined.append(replace(worker))
    return joined


def arrange(graph: Graph, groups: Iterable[str] = (), placement: Placement | None = None) -> list[WorkerSpec]:
    """The worker processes, in the graph's order. A stage that nobody names has one to itself."""
    main = placement.main if placement else ""
    wanted = [(main, group) for group in groups]
    if placement:
        wanted = [(name, group) for name, host in placement.hosts.items() for group in host.stages]
    workers = [WorkerSpec(stages=_members(group, graph), host=host) for host, group in wanted]
    placed = [stage for worker in workers for stage in worker.stages]
    for stage in list(graph)[1:]:
        if placed.count(stage) > 1:
            raise OnboardError(f"the stage {stage} is placed twice: name it once")
        if stage not in placed:
            workers.append(WorkerSpec(stages=[stage], host=main))
    workers = [worker for name in graph for worker in workers if worker.stages[:1] == [name]]
    first = graph[workers[0].stages[0]]
    # Intake saves a link by sharing a process, but a user's stage must be able to restart without it.
    if first.builtin or len(workers[0].stages) > 1:
        workers[0].stages.insert(0, "intake")
    else:
        workers.insert(0, WorkerSpec(stages=["intake"], host=workers[0].host))
    known = list(BUILTIN | graph)
    host_of = {stage: worker.host for worker in workers for stage in worker.stages}
    for worker in workers[1:]:
        first = graph[worker.stages[0]]
        if placement and host_of[str(first.upstream)] != worker.host:
            offset = known.index(first.name)  # but 0 and 1 are the supervisor's
            worker.endpoint = placement.endpoint(worker.host, offset if offset > 1 else len(known))
        else:
            worker.endpoint = private_endpoint()
    return workers


def _members(group: str, graph: Graph) -> list[str]:
    """The stages of a group such as "attitude+mti" that this run has, but for intake."""
    known, group = list(BUILTIN | graph), group.strip().lower()
    names = known if group == "all" else re.split(r"\s*[+,]\s*", group)
    for name in names:
        if name not in known:
            raise OnboardError(f"there is no stage {name!r}: choose from {', '.join(known[1:])}")
    members = [name for name in graph if name in names and name != "intake"]
    # The first stage's worker also runs intake, and so can feed every stage that intake feeds.
    inside = [*members, "intake"] if members[:1] == list(graph)[1:2] else members
    outside = [name for name in members[1:] if graph[name].upstream not in inside]
    if outside:
        raise OnboardError(
            f"{group} cannot share a process, which has one input: add {graph[outside[0]].upstream},"
            f" which feeds {outside[0]}"
        )
    return members
