"""Prometheus metrics. No label holds an owner or any other text from a user."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from resmooth_service.store.jobs import Jobs


class _QueueCollector(Collector):
    def __init__(self, jobs: Jobs) -> None:
        self.jobs = jobs

    def collect(self) -> Iterator[GaugeMetricFamily]:
        counts, longest_wait = self.jobs.census()
        by_status = GaugeMetricFamily("resmooth_jobs", "Jobs in the database", labels=["status"])
        for status, count in counts.items():
            by_status.add_metric([status], count)
        yield by_status
        yield GaugeMetricFamily(
            "resmooth_oldest_waiting_job_seconds", "Age of the oldest accepted job", longest_wait
        )


class Metrics:
    def __init__(self, jobs: Jobs) -> None:
        self.registry = CollectorRegistry()
        self.registry.register(_QueueCollector(jobs))
        ProcessCollector(registry=self.registry)
        self._requests = Counter(
            "resmooth_http_requests",
            "Requests that this process answered",
            ["method", "route", "status"],
            registry=self.registry,
        )
        self._seconds = Histogram(
            "resmooth_http_request_seconds", "Time to answer", ["route"], registry=self.registry
        )

    def count(self, method: str, route: str, status: int, seconds: float) -> None:
        self._requests.labels(method, route, status).inc()
        self._seconds.labels(route).observe(seconds)
