"""Which stages share a process, and on which host each process runs."""

import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from onboard._errors import OnboardError
from onboard._runtime.plan import Post
from onboard._runtime.transport.sockets import is_loopback, private_endpoint
from onboard._settings import Settings
from onboard.pipeline._graph import upstreams

Graph = dict[str, str | None]
_STAGES = list(upstreams(Settings(autofocus=True)))


class Host(Struct, forbid_unknown_fields=True):
    address: Annotated[str, Meta(pattern=r"^([\w.-]+|[0-9a-fA-F:]+)$")]
    stages: list[str] = []


class Placement(Struct, forbid_unknown_fields=True, kw_only=True):
    """A placement file. `main` names the host of `onboard run`, which takes every stage not listed."""

    version: Annotated[int, Meta(ge=1, le=1)] = 1
    main: str
    hosts: dict[str, Host]
    port: Annotated[int, Meta(ge=1, le=65000)] = 5600

    def endpoint(self, host: str, offset: int) -> str:
        address = self.hosts[host].address
        return f"tcp://{f'[{address}]' if ':' in address else address}:{self.port + offset}"

    @property
    def control(self) -> str:
        return self.endpoint(self.main, 0)

    @property
    def hub(self) -> str:
        return self.endpoint(self.main, 1)

    def check_secured(self, secured: bool) -> None:
        if not secured and not all(is_loopback(host.address) for host in self.hosts.values()):
            raise OnboardError(
                "the placement reaches beyond loopback: give --keys DIR (see `onboard keys`), or --insecure"
            )


def read_placement(path: Path) -> Placement:
    try:
        content = path.read_bytes()
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        placement = msgspec.convert(tomllib.loads(text), Placement)
    except OSError as error:
        raise OnboardError(f"cannot read the placement {path}: {error.strerror}") from None
    except (ValueError, msgspec.ValidationError) as error:
        raise OnboardError(f"{path} is no placement file: {error}") from None
    if placement.main not in placement.hosts:
        raise OnboardError(f"{path}: main is {placement.main!r}, but there is no [hosts.{placement.main}]")
    return placement


def on_device(settings: Settings) -> str:
    """The group that keeps pulses on a GPU. Autofocus works on the host, and so cuts synthesis off."""
    return "compress+attitude+mti+prefilter" + ("" if settings.autofocus else "+synthesis")


def arrange(graph: Graph, groups: Iterable[str] = (), placement: Placement | None = None) -> list[Post]:
    """The worker processes, in the graph's order. A stage that nobody names has one to itself."""
    main = placement.main if placement else ""
    wanted = [(main, group) for group in groups]
    if placement:
        wanted = [(name, group) for name, host in placement.hosts.items() for group in host.stages]
    posts = [Post(stages=_members(group, graph), host=host) for host, group in wanted]
    placed = [stage for post in posts for stage in post.stages]
    for stage in list(graph)[1:]:
        if placed.count(stage) > 1:
            raise OnboardError(f"the stage {stage} is placed twice: name it once")
        if stage not in placed:
            posts.append(Post(stages=[stage], host=main))
    posts = sorted((post for post in posts if post.stages), key=lambda post: _STAGES.index(post.stages[0]))
    posts[0].stages.insert(0, "intake")
    host_of = {stage: post.host for post in posts for stage in post.stages}
    for post in posts[1:]:
        first = post.stages[0]
        if placement and host_of[str(graph[first])] != post.host:
            post.endpoint = placement.endpoint(post.host, _STAGES.index(first))
        else:
            post.endpoint = private_endpoint()
    return posts


def _members(group: str, graph: Graph) -> list[str]:
    """The stages of a group such as "attitude+mti" that this run has, but for intake."""
    names = _STAGES if group.strip().lower() == "all" else re.split(r"\s*[+,]\s*", group.strip().lower())
    for name in names:
        if name not in _STAGES:
            raise OnboardError(f"there is no stage {name!r}: choose from {', '.join(_STAGES[1:])}")
    members = [name for name in graph if name in names and name != "intake"]
    outside = [name for name in members[1:] if graph[name] not in members]
    if outside:
        raise OnboardError(
            f"{group} cannot share a process, which has one input: add {graph[outside[0]]},"
            f" which feeds {outside[0]}"
        )
    return members
