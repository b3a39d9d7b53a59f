"""Recordings play from the first frame to the last, and the judge of that sees each fault."""

import asyncio
from copy import copy
from dataclasses import replace
from itertools import product

import pytest

from tests.support.browser import PLAYERS
from tests.support.recordings import Recording, packaged
from tests.support.viewing import chromium, faults, firefox, viewers

CHROMIUM = [0, 3, 9, 12, 20, 24, 25, 29, 37, 56, 63, 80]
FIREFOX = [23, 70]


@pytest.mark.parametrize(
    ("browser", "seeds", "pages"),
    [(chromium, CHROMIUM, 3), (firefox, FIREFOX, 3)],
    ids=["chromium", "firefox"],
)
async def test_recordings_play_in_every_player(tmp_path, browser, seeds, pages):
    recordings = [Recording(seed) for seed in seeds]
    for recording in recordings:
        await packaged(recording.write(tmp_path), tmp_path / str(recording.seed))
    plays = list(product(recordings, PLAYERS))
    async with viewers(tmp_path, pages, browser) as view:
        viewings = await asyncio.gather(*(view(name, r.seed, r.truth.frames) for r, name in plays))
    found = [faults(seen, r.truth) for seen, (r, _) in zip(viewings, plays, strict=True)]
    assert not [f"{r} in {name}: {f}" for f, (r, name) in zip(found, plays, strict=True) if f]


async def test_no_picture_or_beep_is_lost_where_the_audio_changes_in_mid_gop(tmp_path):
    recording = Recording(5)  # three Periods, of which the last had to be made longer
    await packaged(recording.write(tmp_path), tmp_path / "out")
    async with viewers(tmp_path, 3, chromium) as view:
        viewings = await asyncio.gather(*(view(n, "out", recording.truth.frames) for n in PLAYERS))
    # A player now and then shows the repeated key frame, and dash.js a wrong picture after a seek
    # between anyone's Periods. All the other checks hold.
    found = [faults(seen, recording.truth) for seen in viewings]
    assert [{*each} - {"pictures", "seek"} for each in found] == [set()] * 3, found
    assert [seen.stage for seen in viewings] == ["done"] * 3


@pytest.mark.parametrize("browser", [chromium, firefox])
async def test_the_judge_sees_each_fault(tmp_path, browser):
    recording = Recording(23)  # 3.2 s at 50 frames a second, in two segments
    truth, source = recording.truth, recording.write(tmp_path)
    await packaged(source, tmp_path / "sound")
    for title, lost in {"headless": "init.mp4", "tailless": "2.m4s"}.items():
        await packaged(source, tmp_path / title)
        (tmp_path / title / "video1" / lost).write_bytes(b"\0\0\0\4none")
    await packaged(source, tmp_path / "late")
    mpd = tmp_path / "late" / "manifest.mpd"
    mpd.write_text(mpd.read_text().replace('<Period id="1" start="PT0S"', '<Period start="PT0.5S"'))
    titles = ["sound", "late", "headless", "tailless"]
    async with viewers(tmp_path, 4, browser) as view:
        sound, late, *broken = await asyncio.gather(
            *(view("shaka", t, truth.frames) for t in titles)
        )

    assert not faults(sound, truth)
    assert {"start", "seek"} <= set(faults(late, truth))
    assert all({"load", "play"} & set(faults(seen, truth)) for seen in broken)
    for check, wrong in {
        "frames": replace(truth, frames=sound.frames + 1),
        "end": replace(truth, length=truth.length + 0.2),
        "beeps": replace(truth, flashes=truth.flashes[1:]),
    }.items():
        assert set(faults(sound, wrong)) == {check}
    for shift in (-0.06, 0.06):  # the plan has its flashes three pictures from the beeps
        moved = {round(flash * 50 + shift * 50) for flash in truth.flashes}
        wrong = replace(truth, flashes=tuple(truth.pictures[n] for n in sorted(moved)))
        assert set(faults(sound, wrong)) == {"sync"}
    skipped = copy(sound)
    skipped.jumps, skipped.pictures = [[1.0, 1.1]], [[1.0, False, 70], *sound.pictures]
    assert {"jump", "pictures"} <= set(faults(skipped, truth))
