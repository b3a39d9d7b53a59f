"""More recordings than there is time to play: `validate` passes them, and FFmpeg decodes all."""

import io
import re
from itertools import pairwise

import pytest

import packager
from tests.support.recordings import TRAITS, Recording, decoded, packaged

SEEDS = range(60)
PLAYBACK = {"period-gap", "period-access-late", "codec-unsupported", "ladder-split"}  # warnings
#: FFmpeg does not read these as one timeline.
BEYOND_FFMPEG = {"joined", "unrelated-clocks", "pids-move", "audio-added", "sei-packets"}


def test_the_seeds_have_every_trait():
    assert set().union(*(Recording(seed).traits for seed in range(60))) == set(TRAITS)


@pytest.mark.parametrize("seed", [n for n in range(30) if not Recording(n).traits & BEYOND_FFMPEG])
def test_a_recording_holds_what_its_plan_says(tmp_path, seed):
    recording = Recording(seed)
    pictures, beeps = decoded(recording.write(tmp_path))
    due, (start, first) = recording.truth.pictures, pictures[0]
    assert len(pictures) == recording.truth.frames
    zero = start - due[first]
    assert {n: time - zero for time, n in pictures} == pytest.approx(
        {n: due[n] for n in recording.shown if n >= recording.cut}, abs=0.003
    )
    assert [beep - zero for beep in beeps] == pytest.approx(recording.truth.flashes, abs=0.01)


def spans(playlist):
    """Yield each init segment of a media playlist, joined with the segments that use it."""
    for span in playlist.read_text().split("#EXT-X-MAP:URI=")[1:]:
        names = [span.split('"')[1], *re.findall(r"(?m)^[^#\n].*", span)[1:]]
        yield io.BytesIO(b"".join((playlist.parent / name).read_bytes() for name in names))


@pytest.mark.parametrize("seed", SEEDS)
async def test_the_output_is_valid_and_holds_every_picture_and_beep(tmp_path, out, seed):
    recording = Recording(seed)
    await packaged(recording.write(tmp_path), out)
    for manifest in ("manifest.mpd", "master.m3u8"):
        findings = (await packager.validate(out / manifest))["findings"]
        assert not [f for f in findings if f["severity"] == "error" or f["id"] in PLAYBACK], (
            recording
        )
    master = (out / "master.m3u8").read_text()
    video = re.search(r"(?m)^[^#\n].*", master)[0]
    audio = re.search(r'TYPE=AUDIO.*URI="(.*?)"', master)[1]
    numbers = [n for span in spans(out / video) for _, n in decoded(span)[0]]
    # A picture comes again where it is held, or where a Period needs it to start in mid-GOP.
    shown = sorted({n for n in numbers if n >= recording.cut})
    assert shown == [n for n in recording.shown if n >= recording.cut], recording
    beeps = [beep for span in spans(out / audio) for beep in decoded(span)[1]]
    split = sum(0 < b - a < 0.1 for a, b in pairwise(beeps))  # by a change of format
    assert len(beeps) - split == len(recording.flashes), recording
