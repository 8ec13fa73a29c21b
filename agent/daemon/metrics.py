"""Prometheus metrics. They come from `status`, and name no node, since the selection is a secret."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Metric, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from ...policy.errors import Failure
from ..config.tables import MetricsTable
from .health import Status


class Metrics(Collector):
    def __init__(self, table: MetricsTable, status: Status) -> None:
        self.status = status  # the agent replaces it every second
        registry = CollectorRegistry()
        registry.register(self)
        try:
            self._server, _ = start_http_server(table.port or 0, table.address, registry)
        except OSError as error:
            raise Failure(f"cannot serve metrics on {table.address} port {table.port}: {error.strerror}") from None

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()

    def collect(self) -> Iterator[Metric]:
        status = self.status
        for name, text, count in (
            ("events", "Events taken into the graph.", status.sensor.events),
            ("solves", "Solves that gave a policy.", status.solver.solves),
            ("solve_failures", "Solves that failed or ran out of time.", status.solver.failures),
            ("alerts", "Alerts raised.", status.alerts),
        ):
            yield CounterMetricFamily(f"tagtrap_{name}", text, count)
        for name, text, value in (
            ("learning", "1 while learning.", status.learning),
            ("promise_holds", "1 while nothing is known to void the detection.", status.promise_holds),
            ("problems", "Problems that status lists.", len(status.problems)),
            ("graph_nodes", "Nodes in the flow graph.", status.graph.nodes),
            ("graph_edges", "Edges in the flow graph.", status.graph.edges),
            ("solve_seconds", "How long the last solve took.", status.solver.seconds),
            ("gap_ratio", "How far the policy's loss may be above the least possible.", status.solver.gap),
            ("detection_ratio", "The chance of catching a full attack.", status.detection),
            ("inspected_ratio", "The expected share of traffic that passes a trap.", status.inspected),
            ("unguardable_routes", "Routes along which every pair is allowed.", status.unguardable_count),
        ):
            yield GaugeMetricFamily(f"tagtrap_{name}", text, float("nan") if value is None else float(value))
        lost = CounterMetricFamily("tagtrap_lost_events", "Events that were lost.", labels=["cause"])
        for cause, count in status.sensor.lost.items():
            lost.add_metric([cause], count)
        yield lost
        for name, text, key in (
            ("up", "1 while the backend holds the selection.", "healthy"),
            ("lag_seconds", "From a draw to the backend's acknowledgement.", "lag"),
            ("detection_ratio", "The detection in force by this backend.", "detection"),
        ):
            family = GaugeMetricFamily(f"tagtrap_backend_{name}", text, labels=["backend"])
            for backend in status.backends:
                if (value := getattr(backend, key)) is not None:
                    family.add_metric([backend.name], float(value))
            yield family
