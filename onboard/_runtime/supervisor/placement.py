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
from onboard.pipeline._graph import BUILTIN, Graph

_ON_DEVICE = ("compress", "attitude", "mti", "prefilter", "synthesis")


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


def on_device(graph: Graph) -> str:
    """The group that keeps pulses on a GPU. A stage that works on the host cuts off those after it."""
    members: list[str] = []
    for name, node in graph.items():
        if node.builtin and name in _ON_DEVICE and (node.upstream in members or not members):
            members.append(name)
    return "+".join(members)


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
    posts = sorted(
        (post for post in posts if post.stages), key=lambda post: list(graph).index(post.stages[0])
    )
    first = graph[posts[0].stages[0]]
    # Intake saves a link by sharing a process, but a user's stage must be able to restart without it.
    if first.builtin or len(posts[0].stages) > 1:
        posts[0].stages.insert(0, "intake")
    else:
        posts.insert(0, Post(stages=["intake"], host=posts[0].host))
    host_of = {stage: post.host for post in posts for stage in post.stages}
    for post in posts[1:]:
        first = graph[post.stages[0]]
        if placement and host_of[str(first.upstream)] != post.host:
            post.endpoint = placement.endpoint(post.host, list(BUILTIN | graph).index(first.name))
        else:
            post.endpoint = private_endpoint()
    return posts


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
