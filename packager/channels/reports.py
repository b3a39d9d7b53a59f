"""What the server says of itself: the front page, /status, /healthz and /metrics."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from html import escape
from typing import Any, Final
from urllib.parse import quote

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from packager.channels.file import ChannelsFile
from packager.channels.host import Survey
from packager.channels.slot import ChannelState
from packager.channels.workers import WorkerProcess
from packager.ingest.publisher import Publisher
from packager.origin.headers import headers_for
from packager.origin.live import json_response
from packager.origin.messages import Response
from packager.origin.metrics import metrics_response
from packager.version import VERSION

_PAGE: Final = """<!doctype html><html lang="en"><meta charset="utf-8"><title>Channels</title>
<meta name="viewport" content="width=device-width"><link rel="icon" href="data:,">
<style>
body { margin: 0 auto; padding: 16px 20px; max-width: 900px; background: #0e1117; color: #e4e8ef;
  font: 14px/1.45 system-ui, sans-serif; }
table { width: 100%; border-collapse: collapse; }
th, td { padding: 8px 16px 8px 0; text-align: left; border-bottom: 1px solid #2a3140; }
th, small { color: #97a1b3; font-size: 12px; font-weight: normal; }
a { color: #7cb7ff; }
</style>
<h1>Channels</h1>
<table><tr><th>Channel<th>State<th>Publisher<th>Tracks<th>Bit rate</table>
<p><a href="status">status</a> · <a href="metrics">metrics</a>
"""
_POLICY: Final = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


@dataclass(frozen=True)
class Snapshot:
    """The server at one moment. Each of its answers is a method."""

    file: ChannelsFile
    surveys: Sequence[Survey]
    workers: Sequence[WorkerProcess]
    places: Mapping[str, int]  # the index of each channel's host
    addresses: Mapping[str, str]
    publishers: Sequence[Publisher]  # that have shown their keys, the oldest first
    refused_publishers: int
    reloads: int
    reload_error: str | None

    def health(self) -> Response:
        """A server of many channels is not unwell because one of them is."""
        states = {name: state.health for name, state in self._states().items()}
        return json_response({"status": "ok", "channels": states})

    def status(self) -> Response:
        """Return all that is known."""
        return json_response(
            {
                "version": VERSION,
                "addresses": self.addresses,
                "reloads": self.reloads,
                "reload_error": self.reload_error,
                "refused_publishers": self.refused_publishers,
                "workers": [{"pid": each.pid, "restarts": each.restarts} for each in self.workers],
                "channels": {name: self._channel(name, s) for name, s in self._states().items()},
            }
        )

    def metrics(self) -> Response:
        """Return an origin's metrics, and those of the server."""
        return metrics_response(
            {name: replace(s.stats, health=s.health) for name, s in self._states().items()},
            sum(survey.waiting_requests for survey in self.surveys),
            sum(survey.refused_requests for survey in self.surveys),
            self._own_metrics(),
        )

    def front_page(self) -> Response:
        """List the channels."""
        site = self.addresses["listen"] if "admin" in self.addresses else "./"
        rows = []
        for name, state in self._states().items():
            link = f'<a href="{escape(site)}{quote(name)}/">{escape(name)}</a>'
            if self.file.access[name].signer:
                link = f"{escape(name)} <small>needs a token</small>"
            publisher, tracks = self._publisher(name), state.stats.tracks
            bitrate = sum(track.bitrate for track in tracks) * (state.health == "ok")
            cells = (
                state.health,
                publisher.protocol.upper() if publisher else "",
                ", ".join(track.name for track in tracks),
                f"{bitrate / 1000:,.0f} kbit/s" if bitrate else "",
            )
            rows.append(f"<tr><td>{link}" + "".join(f"<td>{escape(cell)}" for cell in cells))
        headers = headers_for("page.html", "no-store") | {"Content-Security-Policy": _POLICY}
        return Response(
            200, headers, _PAGE.replace("</table>", "".join(rows) + "</table>").encode()
        )

    def _states(self) -> dict[str, ChannelState]:
        """A survey may have been taken before a reload."""
        return {
            name: self.surveys[self.places[name]].channels.get(name, ChannelState("starting"))
            for name in self.file.channels
        }

    def _publisher(self, name: str) -> Publisher | None:
        return next((each for each in self.publishers if each.name == name), None)

    def _channel(self, name: str, state: ChannelState) -> dict[str, Any]:
        publisher = self._publisher(name)
        return asdict(state.stats) | {
            "health": state.health,
            "error": state.error,
            "restarts": state.restarts,
            "worker": self.places[name] if self.workers else None,
            "publisher": publisher and {"protocol": publisher.protocol, "client": publisher.client},
        }

    def _own_metrics(self) -> Iterator[Metric]:
        publishing = GaugeMetricFamily(
            "cmafpack_publishing", "1 while a publisher is connected.", labels=["channel"]
        )
        restarts = CounterMetricFamily(
            "cmafpack_restarts", "Times that a failed channel was started.", labels=["channel"]
        )
        for name, state in self._states().items():
            publishing.add_metric([name], self._publisher(name) is not None)
            restarts.add_metric([name], state.restarts)
        yield from (publishing, restarts)
        yield CounterMetricFamily(
            "cmafpack_refused_publishers", "Pushes without the right key.", self.refused_publishers
        )
        yield CounterMetricFamily(
            "cmafpack_worker_restarts",
            "Times that a worker process was started again.",
            sum(worker.restarts for worker in self.workers),
        )
        yield GaugeMetricFamily(
            "cmafpack_reload_failed", "1 if the last reload was refused.", bool(self.reload_error)
        )
