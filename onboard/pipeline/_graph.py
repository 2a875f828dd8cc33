"""Which stage feeds which. Everything that needs to know of the stages reads it here.

The graph is a tree: navigation and attitude ride on the blocks, so no stage waits on two inputs.
"""

import re
from collections.abc import Iterable
from typing import Any, Literal

from msgspec import Struct
from msgspec.structs import replace

from onboard import wire
from onboard._errors import OnboardError
from onboard._settings import Settings, area_grid
from onboard.pipeline._loading import PLACES, read_spec
from onboard.pipeline._stage import Stage
from onboard.wire._topics import TOPICS

Level = Literal["raw", "compressed", "prefiltered"]
UserStage = str | Stage | type[Stage]
_NAME = re.compile(r"[a-z][a-z0-9_]{0,39}")


class Node(Struct, frozen=True):
    """One stage of the graph.

    Attributes:
        upstream: The stage whose blocks it takes; None for intake, which takes messages.
        output: The kind of block that it yields, or None if it yields only products.
        stage: Its class as `--stage` would name it, or the class or object that was given.
        builtin: False for a user's stage.
        on_device: Whether it works on the GPU, where the run has one.
    """

    name: str
    upstream: str | None
    output: Literal["raw", "compressed", "prefiltered", "doppler"] | None
    stage: Any
    builtin: bool = True
    on_device: bool = False


Graph = dict[str, Node]

# A new stage goes at the end: its place here also numbers its port in a placement.
BUILTIN: Graph = {
    node.name: node
    for node in (
        Node("intake", None, "raw", "onboard._stages.intake:Intake"),
        Node("compress", "intake", "compressed", "onboard._stages.compress:Compress", on_device=True),
        Node(
            "attitude", "compress", "compressed", "onboard._stages.attitude:AttitudeEstimator", on_device=True
        ),
        Node("mti", "attitude", None, "onboard._stages.mti:Mti", on_device=True),
        Node("prefilter", "attitude", "prefiltered", "onboard._stages.prefilter:Prefilter", on_device=True),
        Node("autofocus", "prefilter", "prefiltered", "onboard._stages.autofocus:Autofocus"),
        Node("synthesis", "autofocus", None, "onboard._stages.synthesis:Synthesis", on_device=True),
        Node("doppler", "attitude", "doppler", "onboard._stages.doppler:Doppler"),
    )
}
_AREA_SYNTHESIS = "onboard._stages.area:AreaSynthesis"
# The stage whose own output a recording of each level holds.
LEVEL_STAGES: dict[Level, str] = {"raw": "intake", "compressed": "compress", "prefiltered": "prefilter"}


def build_graph(
    settings: Settings | None = None, stages: Iterable[UserStage] = (), level: Level = "raw"
) -> dict[str, Node]:
    """The stages of a run by name, each after the one that feeds it.

    Args:
        stages: The user's own. Each is a `Stage`, its class, or the text that `--stage` takes.
        level: How far the input's pulses have been processed already.
    """
    builder = _Builder(level)
    if settings and settings.has_area:
        area_grid(settings).check_size()
        builder.nodes["synthesis"] = replace(builder.nodes["synthesis"], stage=_AREA_SYNTHESIS)
    for stage in [stages] if isinstance(stages, str | Stage | type) else stages:
        builder.add(stage)
    if not (settings or Settings()).autofocus:
        builder.drop("autofocus")
    if not any(node.upstream == "doppler" for node in builder.nodes.values()):
        builder.drop("doppler")
    return builder.nodes


def lineage(graph: Graph, name: str) -> list[str]:
    """The stages from intake down to a stage."""
    upstream = graph[name].upstream
    return [*lineage(graph, upstream), name] if upstream else [name]


def user_topics(graph: Graph) -> list[type[wire.Product]]:
    """The message classes that the user's stages publish."""
    stages = (node.stage for node in graph.values() if not node.builtin)
    return [
        topic
        for stage in stages
        for topic in (read_spec(stage).kind if isinstance(stage, str) else stage).topics
    ]


class _Builder:
    def __init__(self, level: Level) -> None:
        self._level, self._recorded = level, LEVEL_STAGES[level]
        self._next_in_line: dict[str, str] = {}
        self._beside: set[str] = set()
        done = set(lineage(BUILTIN, self._recorded)[:-1])
        self.nodes = {"intake": replace(BUILTIN["intake"], output=level)}
        for name, node in BUILTIN.items():
            if node.upstream == self._recorded:
                self.nodes[name] = replace(node, upstream="intake")
            elif node.upstream in self.nodes and node.upstream not in done:
                self.nodes[name] = node

    def drop(self, name: str) -> None:
        """Leave out a built-in stage, unless a user's has replaced it."""
        if name in self.nodes and self.nodes[name].builtin:
            self._redirect(name, str(self.nodes.pop(name).upstream), keeping=set())

    def add(self, stage: Any) -> None:
        declared, placement = stage, dict[str, str]()
        if isinstance(stage, str):
            stage, declared, _, placement = read_spec(stage)
        kind = declared if isinstance(declared, type) else type(declared)
        if not issubclass(kind, Stage):
            raise OnboardError(f"{stage!r} is no stage: give a subclass of onboard.pipeline.Stage")
        places = {key: placement[key] for key in PLACES if key in placement}
        places = places or {key: value for key in PLACES if (value := getattr(declared, key))}
        if len(places) != 1:
            raise OnboardError(
                f'{kind.__name__} must set just one of after, beside and replaces, as in after = "compress"'
            )
        if not isinstance(declared.topics, list | tuple):
            raise OnboardError(f"{kind.__name__}.topics must be a list of classes, as in topics = [Peak]")
        ((place, target),) = places.items()
        name = placement.get("name") or declared.name or _snake_case(kind.__name__)
        claim = f"{kind.__name__} has {place} = {target!r}"
        if place == "replaces":
            self._replace(target, stage, claim)
        else:
            self._insert(name, self._feeder(target, claim), stage, in_line=place == "after")
        _check_topics(kind.__name__, declared.topics, user_topics(self.nodes))

    def _feeder(self, target: str, claim: str) -> str:
        if target == self._recorded:
            return "intake"
        self._check_known(target, claim)
        if self.nodes[target].output is None:
            choices = ", ".join(name for name, node in self.nodes.items() if node.output)
            raise OnboardError(f"{claim}, but {target} passes on no blocks: choose from {choices}")
        return target

    def _check_known(self, target: str, claim: str) -> None:
        if not isinstance(target, str) or target not in BUILTIN | self.nodes:
            raise OnboardError(f"{claim}, but there is no such stage: choose from {', '.join(self.nodes)}")
        if target not in self.nodes or (target == "intake" and self._level != "raw"):
            raise OnboardError(
                f"{claim}, but the input's pulses are {self._level} already: give a recording of raw pulses"
            )

    def _replace(self, target: str, stage: Any, claim: str) -> None:
        self._check_known(target, claim)
        if target == "intake" or not self.nodes[target].builtin:
            raise OnboardError(f"{claim}, but only a built-in stage after intake can be replaced, and once")
        self.nodes[target] = replace(self.nodes[target], stage=stage, builtin=False, on_device=False)

    def _insert(self, name: str, feeder: str, stage: Any, in_line: bool) -> None:
        if not _NAME.fullmatch(name):
            raise OnboardError(f"{name!r} cannot name a stage: use up to 40 lower-case letters, digits and _")
        if name in {*BUILTIN, *self.nodes, "all"}:
            raise OnboardError(f"there is a stage called {name} already: give this one another name")
        if in_line:
            while feeder in self._next_in_line:
                feeder = self._next_in_line[feeder]
            self._next_in_line[feeder] = name
            self._redirect(feeder, name, keeping=self._beside)
        else:
            self._beside.add(name)
        node = Node(name, feeder, self.nodes[feeder].output if in_line else None, stage, builtin=False)
        nodes = list(self.nodes.values())
        nodes.insert(list(self.nodes).index(feeder) + 1 if in_line else len(nodes), node)
        self.nodes = {node.name: node for node in nodes}

    def _redirect(self, old: str, new: str, keeping: set[str]) -> None:
        for name, node in self.nodes.items():
            if node.upstream == old and name not in keeping:
                self.nodes[name] = replace(node, upstream=new)


def _snake_case(name: str) -> str:
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", name.strip("_")).lower()


def _check_topics(stage: str, topics: Any, everyones: list[type[wire.Product]]) -> None:
    for kind in topics:
        topic = getattr(kind, "topic", None)
        if not (isinstance(kind, type) and issubclass(kind, wire.Product) and isinstance(topic, str)):
            raise OnboardError(f"each of {stage}.topics must be a subclass of wire.Product that sets topic")
        if not _NAME.fullmatch(topic):
            raise OnboardError(
                f"{topic!r} cannot name a topic: use up to 40 lower-case letters, digits and _"
            )
        rivals = [other for other in everyones if other is not kind and getattr(other, "topic", "") == topic]
        if rivals or topic == "block" or (topic in TOPICS and TOPICS[topic].message is not kind):
            owner = rivals[0].__name__ if rivals else "the protocol"
            raise OnboardError(
                f"{owner} has a topic called {topic} already: give {kind.__name__}, of {stage}, another"
            )
