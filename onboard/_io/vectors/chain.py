"""Runs the chain as far as one stage."""

from collections.abc import Iterable, Iterator
from typing import Any

from onboard._errors import OnboardError
from onboard._kernels.choice import choose
from onboard._settings import Settings
from onboard.pipeline import Block, Stage, build_graph
from onboard.pipeline._builtin import Context
from onboard.pipeline._graph import BUILTIN, LEVEL_STAGES, Level, UserStage, lineage
from onboard.pipeline._group import StageGroup
from onboard.pipeline._user_stage import on_host


class _DopplerCaller(Stage):
    """Stands for the caller, since the graph has the Doppler stage only if something reads it."""

    name, beside = "caller_of_outputs", "doppler"

    def process(self, block: Block) -> None:
        return


class PartialChain:
    """The stages from intake to `node`. The stage that made the input's own level counts as intake."""

    def __init__(
        self, level: Level, stage: str | None, settings: Settings, stages: Iterable[UserStage] = ()
    ) -> None:
        name = "intake" if stage in (None, LEVEL_STAGES[level]) else str(stage)
        readers = [_DopplerCaller] if name == "doppler" and level != "prefiltered" else []
        graph = build_graph(settings, [*stages, *readers], level)
        if name not in graph or (stage == "intake" and level != "raw"):
            if stage == "autofocus":
                raise OnboardError(
                    "the stage autofocus does not run: give --autofocus, or Settings(autofocus=True)"
                )
            cause = f"does not run for these {level} pulses" if name in BUILTIN else "does not exist"
            choices = [LEVEL_STAGES[level], *list(graph)[1:], *["doppler"] * (level != "prefiltered")]
            raise OnboardError(f"the stage {stage} {cause}: choose from {', '.join(dict.fromkeys(choices))}")
        self.node = graph[name]
        self._context = Context(settings, choose(settings.backend)[0])
        self._group = StageGroup(graph, lineage(graph, name), self._context)

    def run(self, entries: Iterable[Any]) -> Iterator[tuple[str, Any]]:
        """The stage's blocks and products, and the blocks that it takes, each with its maker's name."""
        for maker, output in self._group.run(entries):
            if isinstance(output, Block) and maker in (self.node.name, self.node.upstream):
                yield maker, on_host(output, self._context.backend.memory.to_host)
            elif maker == self.node.name:
                yield maker, output
