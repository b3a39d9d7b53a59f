"""Reading manifests, from disk and from a server on loopback."""

import re
import threading
from fractions import Fraction
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from packager.errors import InputError
from packager.sources.manifests import fetch
from packager.sources.manifests.fetch import Fetcher
from packager.sources.manifests.model import Resource
from packager.sources.manifests.reader import read_manifest
from tests.support.validation import found, output, report


def mpd(inner, top='mediaPresentationDuration="PT10S"', before=""):
    return (
        f'<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" {top}>{before}<Period start="PT0S">'
        f'<AdaptationSet>{inner}<Representation id="v" bandwidth="800"/></AdaptationSet>'
        "</Period></MPD>"
    )


@pytest.fixture
def read(tmp_path):
    def read(text, now=None):
        (tmp_path / "manifest").write_text(text)
        with Fetcher() as fetcher:
            return read_manifest(str(tmp_path / "manifest"), fetcher, now)

    return read


def names(track):
    return [segment.resource.location.rpartition("/")[2] for segment in track.segments]


def test_timeline(read):
    """23009-1 5.3.9.4.4 and 5.3.9.6: a negative @r runs to the next @t, or the Period's end."""
    (track,) = read(
        mpd(
            '<SegmentTemplate timescale="10" presentationTimeOffset="100" startNumber="7"'
            ' media="$RepresentationID$-$Bandwidth$-$Number%03d$-$Time$$$"><SegmentTimeline>'
            '<S t="100" d="20" r="-1"/><S t="140" d="10"/><S d="30" r="-1"/>'
            "</SegmentTimeline></SegmentTemplate>"
        )
    ).tracks
    rows = ["007-100", "008-120", "009-140", "010-150", "011-180"]
    assert names(track) == [f"v-800-{row}$" for row in rows]
    assert (track.time_offset, track.segments[2].start, track.segments[2].duration) == (10, 14, 1)


def test_duration_and_base_urls(read):
    text = mpd(
        '<BaseURL>b/</BaseURL><SegmentTemplate duration="4" media="$Number$" initialization="i"/>',
        before="<BaseURL>http://example.test/a/</BaseURL>",
    )
    (track,) = read(text).tracks
    assert names(track) == ["1", "2", "3"]
    assert track.segments[0].init == Resource("http://example.test/a/b/i")


def test_list_with_ranges(read, tmp_path):
    (track,) = read(
        mpd(
            '<BaseURL>a%20b.mp4</BaseURL><SegmentList duration="5"><Initialization range="0-9"/>'
            '<SegmentURL mediaRange="10-19"/><SegmentURL mediaRange="20-"/></SegmentList>'
        )
    ).tracks
    name = str(tmp_path / "a b.mp4")
    assert [s.resource for s in track.segments] == [Resource(name, 10, 20), Resource(name, 20)]
    assert track.segments[1].init == Resource(name, 0, 10)


def test_periods(read):
    """23009-1 5.3.2.1."""
    periods = '<Period duration="PT1M"/><Period/><Period start="PT1H"/>'
    shown = read(f'<MPD mediaPresentationDuration="P1DT0.5S">{periods}</MPD>')
    assert [p[1:] for p in shown.periods] == [(0, 60), (60, 3540), (3600, Fraction("82800.5"))]


def test_live_window(read):
    """23009-1 5.3.9.5.3: at 101 s, segment 50 ended a second ago and 51 is not complete."""
    top = 'type="dynamic" availabilityStartTime="1970-01-01T00:00:00Z" timeShiftBufferDepth="PT6S"'
    (track,) = read(mpd('<SegmentTemplate duration="2" media="$Number$"/>', top), 101).tracks
    assert names(track) == ["48", "49", "50"]


def test_playlist(read):
    """RFC 8216 4.3.2."""
    (track,) = read(
        '#EXTM3U\r\n#EXT-X-MEDIA-SEQUENCE:5\n#EXT-X-MAP:URI="a,b",BYTERANGE="9@1"\n'
        "#EXTINF:2.5,title\n#EXT-X-BYTERANGE:10@10\na\n#EXTINF:1,\n#EXT-X-BYTERANGE:5\na\n"
        '#EXT-X-DISCONTINUITY\n#EXT-X-KEY:METHOD=AES-128,URI="k"\n#EXTINF:1,\nc\n'
    ).tracks
    assert [(s.number, *s.resource[1:], s.discontinuity, s.sealed) for s in track.segments] == [
        (5, 10, 20, False, False),
        (6, 20, 25, False, False),
        (7, 0, None, True, True),
    ]
    assert track.live and track.segments[0].init.location.endswith("/a,b")


def test_entities_are_not_expanded(read):
    with pytest.raises(InputError, match="entities are never expanded"):
        read('<!DOCTYPE MPD [<!ENTITY a "PT1S">]><MPD minBufferTime="&a;"/>')


def test_endless_lists_are_bounded(read):
    template = f'<SegmentTemplate timescale="1000000000" duration="1" media="{"a" * 4000}"/>'
    assert "past the limit" in read(mpd(template)).tracks[0].fault


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        path, ranges = self.server.root / self.path[1:], self.server.ranges
        if self.path == "/stall":
            self.server.done.wait(5)
            return None
        if self.path.startswith("/moved"):
            return self.answer(302, b"", Location=self.server.target)
        if not path.is_file():
            return self.answer(404, b"")
        data = path.read_bytes()
        if ranges and (span := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))):
            part = data[int(span[1]) : int(span[2]) + 1]
            stated = f"bytes {span[1]}-{int(span[1]) + len(part) - 1}/{len(data)}"
            return self.answer(206, part, **{"Content-Range": stated})
        return self.answer(200, data)

    def answer(self, status, body, **headers):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **headers}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as running:
        running.root, running.ranges, running.done = tmp_path, True, threading.Event()
        running.url = f"http://127.0.0.1:{running.server_port}"
        thread = threading.Thread(target=running.serve_forever, args=(0.01,))
        thread.start()
        yield running
        running.done.set()
        running.shutdown()
        thread.join()


@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize("name", ["manifest.mpd", "master.m3u8", "video1/media.mp4"])
def test_remote_equals_local(tmp_path_factory, server, monkeypatch, name, ranges):
    monkeypatch.setattr(fetch, "BLOCK_BYTES", 4096)
    server.root, server.ranges = output(tmp_path_factory, "avc/on-demand"), ranges
    server.target = f"/{name}"
    remote = report(f"{server.url}/moved/far/away")
    assert remote["findings"] == []
    assert remote["checked"] == report(server.root / name)["checked"]
    assert remote["checked"]["samples"] == 36


@pytest.mark.parametrize("form", ["file://{}", "file:{}", "FILE://{}", "{}", "../../..{}"])
@pytest.mark.parametrize("text", ["#EXTM3U\n#EXTINF:1,\n{}\n", mpd("<BaseURL>{}</BaseURL>")])
def test_remote_manifests_read_no_local_file(tmp_path_factory, server, form, text):
    local = output(tmp_path_factory, "avc/plain.mp4")
    (server.root / "m").write_text(text.format(form.format(local)))
    assert report(f"{server.url}/m")["checked"]["files"] == 0
    assert found(f"{server.url}/m") & {"manifest-unreadable", "segment-missing"}


def test_redirects_read_no_local_file(tmp_path_factory, server):
    server.target = output(tmp_path_factory, "avc/plain.mp4").as_uri()
    with pytest.raises(InputError, match="cannot read"):
        report(f"{server.url}/moved")


def test_requests_are_bounded(server, monkeypatch):
    monkeypatch.setattr(fetch, "MAX_DOCUMENT_BYTES", 10)
    (server.root / "m").write_bytes(bytes(11))
    with Fetcher(timeout=0.1) as fetcher, pytest.raises(InputError, match="no complete answer"):
        fetcher.document(f"{server.url}/stall")
    with Fetcher() as fetcher, pytest.raises(InputError, match="past the limit"):
        fetcher.document(f"{server.url}/m")


def test_secrets_stay_out_of_findings(server):
    (server.root / "m").write_text("#EXTM3U\n#EXTINF:1,\na.m4s?token=hunter2\n")
    result = str(report(f"{server.url}/m"))
    assert "HTTP status 404" in result and "hunter2" not in result
