"""Prometheus metrics."""

from collections.abc import Iterator, Mapping
from typing import Any

from prometheus_client import CollectorRegistry, Histogram, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from onboard import wire
from onboard._errors import OnboardError
from onboard._runtime.transport.sockets import host_and_port, http_address

_BUCKETS_S = (0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5, 1, 2.5, 5, 10)
_OF_STAGES = (
    (CounterMetricFamily, "stage_in", "in", "Pulses or rows taken."),
    (CounterMetricFamily, "stage_out", "out", "Units made."),
    (CounterMetricFamily, "stage_lost", "lost", "Pulses or rows lost."),
    (CounterMetricFamily, "stage_cpu_seconds", "cpu_s", "CPU time in the stage."),
    (CounterMetricFamily, "stage_restarts", "restarts", "Restarts of the stage's worker."),
    (GaugeMetricFamily, "stage_load", "load", "The share of the last second spent working."),
    (GaugeMetricFamily, "stage_latency_seconds", "latency_s", "The longest delay in the last second."),
)
_OF_CAUSES = (
    ("pulses_lost", "lost_by_cause", "Pulses lost.", ("missing", "overload")),
    ("messages_refused", "refused_by_cause", "Messages that broke the protocol.", ("malformed",)),
    ("messages_dropped", "dropped_by_cause", "Repeated and overtaken messages.", ("repeated",)),
)


class Metrics:
    """Serves the last `health`, and counts and times the products."""

    def __init__(self, address: str) -> None:
        host, port = http_address("--metrics", address)
        self._stages: dict[str, dict[str, Any]] = {}
        self._counts: dict[str, int] = {}
        registry = CollectorRegistry()
        registry.register(self)
        self._latency = Histogram(
            "onboard_product_latency_seconds",
            "From the source's sending of a product's last pulse to the product's publication.",
            ["topic"],
            buckets=_BUCKETS_S,
            registry=registry,
        )
        try:
            self._server, _ = start_http_server(port, host, registry)
        except OSError as error:
            raise OnboardError(
                f"cannot serve --metrics {address}: {error.strerror}; choose another"
            ) from None
        self.url = f"http://{host_and_port(host, self._server.server_port)}/metrics"

    def observe(self, product: wire.Message) -> None:
        self._counts[product.topic] = product.seq + 1
        if isinstance(product, wire.Health):
            self._stages = product.stages
        elif isinstance(product, wire.Product) and product.source_sent_ns and product.sent_ns:
            self._latency.labels(product.topic).observe((product.sent_ns - product.source_sent_ns) / 1e9)

    def collect(self) -> Iterator[Metric]:
        stages = self._stages
        for kind, name, key, text in _OF_STAGES:
            yield _family(kind, name, text, "stage", {stage: state[key] for stage, state in stages.items()})
        intake = stages.get("intake", {})
        yield CounterMetricFamily("onboard_pulses_received", "Pulses taken in.", intake.get("in", 0))
        for name, key, text, usual in _OF_CAUSES:
            counts = dict.fromkeys(usual, 0) | intake.get(key, {})
            yield _family(CounterMetricFamily, name, text, "cause", counts)
        yield _family(CounterMetricFamily, "products", "Messages published.", "topic", self._counts.copy())

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()


def _family(kind: Any, name: str, text: str, label: str, values: Mapping[str, float]) -> Metric:
    family = kind(f"onboard_{name}", text, labels=[label])
    for labelled, value in values.items():
        family.add_metric([labelled], value)
    return family
