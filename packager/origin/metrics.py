"""Prometheus metrics. They are read off the channels when asked for, and cost nothing otherwise."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.exposition import CONTENT_TYPE_LATEST, generate_latest
from prometheus_client.registry import Collector, CollectorRegistry

from packager.engine.report import Stats
from packager.origin.messages import Response


@dataclass(eq=False)
class _Channels(Collector):
    channels: Mapping[str, Stats]
    waiting: int
    refused: int
    more: Iterable[Metric]

    def collect(self) -> Iterator[Metric]:
        def gauge(name: str, summary: str, *more: str) -> GaugeMetricFamily:
            return GaugeMetricFamily(f"cmafpack_{name}", summary, labels=["channel", *more])

        def counter(name: str, summary: str, *more: str) -> CounterMetricFamily:
            return CounterMetricFamily(f"cmafpack_{name}", summary, labels=["channel", *more])

        up = gauge("up", "1 while the channel makes and stores segments.")
        lag = gauge("lag_seconds", "How far the newest picture is behind the wall clock.")
        drift = gauge("drift_seconds", "Time added to the source's clock to keep it on time.")
        queue = gauge("queue_bytes", "Bytes that wait for the sink.")
        outage = gauge("sink_outage", "1 while the sink is failing.")
        failures = counter("sink_failures", "Failed calls to the sink.")
        reconnects = counter("reconnects", "Times that an input was lost.")
        bitrate = gauge("bitrate_bits_per_second", "Bit rate of the last segment.", "track")
        segments = counter("segments", "Segments made.", "track")
        skipped = counter("dropped_segments", "Segments left out.", "track")
        drops = counter("dropped_samples", "Frames left out to keep time, or after a gap.", "track")
        damage = counter("damage", "Damaged or undecodable units of input.")
        failovers = counter("failovers", "Times that a backup went on air.")
        on_backup = gauge("on_backup", "1 while a backup is on air.")
        for name, stats in self.channels.items():
            channel = [name]
            up.add_metric(channel, stats.health == "ok")
            if stats.lag is not None:
                lag.add_metric(channel, stats.lag)
            drift.add_metric(channel, stats.drift)
            queue.add_metric(channel, stats.queue_bytes)
            outage.add_metric(channel, stats.sink_outage)
            failures.add_metric(channel, stats.sink_failures)
            reconnects.add_metric(channel, stats.reconnects)
            failovers.add_metric(channel, stats.failovers)
            on_backup.add_metric(channel, stats.on_backup)
            damage.add_metric(channel, stats.damage)
            for track in stats.tracks:
                labels = [*channel, track.name]
                bitrate.add_metric(labels, track.bitrate)
                segments.add_metric(labels, track.segments)
                skipped.add_metric(labels, track.dropped_segments)
                drops.add_metric(labels, track.dropped_samples)
        yield from (up, lag, drift, queue, outage, failures, damage)
        yield from (reconnects, failovers, on_backup)
        yield from (bitrate, segments, skipped, drops)
        yield GaugeMetricFamily("cmafpack_waiting_requests", "Requests that wait.", self.waiting)
        yield CounterMetricFamily(
            "cmafpack_refused_requests", "Requests over the limit.", self.refused
        )
        yield from self.more


def metrics_response(
    channels: Mapping[str, Stats], waiting: int, refused: int, more: Iterable[Metric] = ()
) -> Response:
    """Answer a scrape, given the requests that wait and those that were refused a place."""
    registry = CollectorRegistry()
    registry.register(_Channels(channels, waiting, refused, more))
    headers = {"Content-Type": CONTENT_TYPE_LATEST, "Cache-Control": "no-store"}
    return Response(200, headers, generate_latest(registry))
