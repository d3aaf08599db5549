"""The Prometheus metrics of `watch` and `notify`. docs/monitoring.md lists them."""

from ..kafka.monitoring import Metrics


class WatchMetrics(Metrics):
    def __init__(self) -> None:
        super().__init__()
        self.series = self._gauge("watch_series", "Series followed.")
        self.reached = self._gauge("watch_reached_timestamp_seconds", "The last tick taken in.")
        self.failures = self._counter("watch_failures_total", "Queries that failed.")
        self.unused = self._counter(
            "watch_unused_samples_total", "Samples infinite, refused, or beyond --max-series."
        )


class NotifyMetrics(Metrics):
    def __init__(self) -> None:
        super().__init__()
        self.firing = self._gauge("notify_firing", "Incidents that have not ended.")
        self.waiting = self._gauge("notify_waiting", "Notices read and not yet delivered.")
        self.delivered = self._counter("notify_delivered_total", "Notices delivered.")
        self.failures = self._counter("notify_failures_total", "Deliveries that failed.")
        self.skipped = self._counter("notify_skipped_total", "Lines or records that are no event.")
