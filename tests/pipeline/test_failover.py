"""An input with a backup. The two have pictures of different widths."""

import asyncio
import io
from itertools import count, groupby

import av
import pytest

import packager
from packager import Channel, Inlet, Input, events
from tests.support.channels import pieces, segments, until
from tests.support.live import Auditor, channel, dash_segments, eventually, free_port
from tests.support.output import tree
from tests.support.presentation import ffmpeg, pictures, sound

MAIN, BACKUP = 96, 128


@pytest.fixture(scope="module")
def feeds(tmp_path_factory):
    """Return the paths of two minutes of each, with a key frame every 0.2 s."""
    folder = tmp_path_factory.mktemp("feeds")

    def make(width, name):
        codecs = "-c:v libx264 -preset ultrafast -g 5 -c:a aac"
        short = ffmpeg(pictures(0.4, f"{width}x64"), sound(0.4), codecs, folder / f"{width}.mp4")
        return short, ffmpeg("-stream_loop 300 -i", short, "-c copy", folder / name)

    return {MAIN: make(MAIN, "main.ts"), BACKUP: make(BACKUP, "backup.flv")}


class Encoder:
    """Sends a file in real time, unless it is held up."""

    def __init__(self, path):
        self.sending = asyncio.Event()
        self.sending.set()
        self._data = path.read_bytes()

    async def __aiter__(self):
        clock, sent = asyncio.get_running_loop().time, 0
        began = clock()
        for tick in count(1):
            await asyncio.sleep(began + tick / 25 - clock())
            await self.sending.wait()
            due = len(self._data) * tick // 3010
            yield self._data[sent:due]
            sent = due


def widths(files):
    """Decode all the video, and return the widths that it has in turn."""
    found = []
    for (_, track), rows in dash_segments(files["manifest.mpd"]).items():
        if track == "video1":
            data = files[rows[0][4]] + b"".join(files[row[0]] for row in rows)
            with av.open(io.BytesIO(data)) as container:
                found += [frame.width for frame in container.decode()]
    return [width for width, _ in groupby(found)]


async def on_air(told, width, seen=None):
    await until(told, events.FormatChange, seen, width=width)
    await segments(told, 1)


async def test_a_silent_stall_goes_to_the_backup_and_a_steady_main_input_returns(feeds):
    main, seen, sink = Encoder(feeds[MAIN][1]), [], Auditor()
    spec = Input(main, backup=Encoder(feeds[BACKUP][1]))
    async with Channel(spec, sink, segment_duration=0.4, window=0) as running:
        told = running.events()
        await on_air(told, MAIN)
        main.sending.clear()
        await on_air(told, BACKUP, seen)
        assert running.stats.on_backup and running.stats.failovers
        main.sending.set()
        await on_air(told, MAIN, seen)
    kinds = events.InputLost, events.InputBack
    news = [(type(e), e.backup) for e in seen if isinstance(e, kinds) and not e.backup]
    assert news[:2] == [(events.InputLost, False), (events.InputBack, False)]
    switches = [event.backup for event in seen if isinstance(event, events.Failover)]
    assert switches[:2] == [True, False]
    assert f"{MAIN}, {BACKUP}, {MAIN}" in str(widths(sink.files))
    assert sink.faults == []


async def test_a_file_covers_for_a_publisher_that_is_not_there(feeds):
    inlet, sink = Inlet(), Auditor()
    spec = Input(inlet, backup=feeds[BACKUP][0])
    async with Channel(spec, sink, segment_duration=0.2, window=0) as running:
        told = running.events()
        await on_air(told, BACKUP)
        await segments(told, 3)  # more than the file has
        publisher = asyncio.create_task(inlet.feed(Encoder(feeds[MAIN][1])))
        await on_air(told, MAIN)
        publisher.cancel()
        await on_air(told, BACKUP)
    found = widths(sink.files)
    assert (found[:3], sink.faults) == ([BACKUP, MAIN, BACKUP], [])


async def test_the_command_starts_on_the_backup_if_only_that_answers(feeds, out):
    url = f"http://127.0.0.1:{free_port()}/a.ts"
    arguments = (url, "--backup", feeds[BACKUP][0], "-o", out, "--segment-duration", 0.2)
    async with channel(*arguments) as process:
        await eventually((out / "video1" / "3.m4s").exists)
        process.terminate()
        _, messages = await process.communicate()
    assert process.returncode == 0 and b"is now on air" in messages
    assert widths(tree(out)) == [BACKUP]


async def test_a_channel_fails_only_when_both_inputs_have(feeds, tmp_path):
    spec, sink = Input(tmp_path / "none", backup=pieces(feeds[MAIN][0].read_bytes())), Auditor()
    with pytest.raises(packager.InputError, match=r"^a: .*none: cannot open it"):
        async with Channel(spec, sink, name="a") as running:
            await running.wait()
    assert widths(sink.files) == [MAIN]
