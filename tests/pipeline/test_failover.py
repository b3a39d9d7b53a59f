"""An input with a backup. The two have pictures of different widths."""

import asyncio
import io
from contextlib import asynccontextmanager
from itertools import count, groupby

import av
import pytest

import packager
from packager import Channel, Inlet, Input, events
from tests.support.channels import pieces
from tests.support.live import Auditor, channel, dash_segments, eventually, free_port
from tests.support.output import tree
from tests.support.presentation import ffmpeg, pictures, sound

MAIN, BACKUP = 96, 128
#: With such short segments, a busy machine can make a track miss the start of a Period.
LATE = ["representation-added"]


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


@asynccontextmanager
async def watched(spec, sink, **options):
    """Give a channel, its events so far, and a wait for a segment of some width.

    A busy machine may stall an input too, so there may be more switches than a test makes.
    """
    seen = []

    async def watch(told):
        async for event in told:
            seen.append(event)

    def shows(width, count):
        video = [event for event in seen if getattr(event, "track", "") == "video1"]
        changes = [at for at, event in enumerate(video) if isinstance(event, events.FormatChange)]
        on_air = running.stats.on_backup == (width == BACKUP)
        return (
            on_air
            and changes
            and video[changes[-1]].width == width
            and video[changes[-1] + count :]
        )

    async def on_air(width, count=1):
        await eventually(lambda: shows(width, count), 100)

    async with Channel(spec, sink, window=0, target_duration=3, **options) as running:
        watcher = asyncio.create_task(watch(running.events()))
        yield running, seen, on_air
    await watcher


def has_in_order(items, wanted):
    rest = iter(items)
    return all(item in rest for item in wanted)


async def test_a_silent_stall_goes_to_the_backup_and_a_steady_main_input_returns(feeds):
    main, sink = Encoder(feeds[MAIN][1]), Auditor(allow=LATE)
    spec = Input(main, backup=Encoder(feeds[BACKUP][1]))
    async with watched(spec, sink, segment_duration=0.4) as (running, seen, on_air):
        await on_air(MAIN)
        main.sending.clear()
        await on_air(BACKUP)
        main.sending.set()
        await on_air(MAIN)
    told = [(type(event), event.backup) for event in seen if hasattr(event, "backup")]
    loss = [(events.InputLost, False), (events.Failover, True)]
    assert has_in_order(told, [*loss, (events.InputBack, False), (events.Failover, False)])
    assert running.stats.failovers == told.count((events.Failover, True))
    assert has_in_order(widths(sink.files), [MAIN, BACKUP, MAIN])
    assert sink.faults == []


async def test_a_file_covers_for_a_publisher_that_is_not_there(feeds):
    inlet, sink = Inlet(), Auditor(allow=LATE)
    spec = Input(inlet, backup=feeds[BACKUP][0])
    async with watched(spec, sink, segment_duration=0.3) as (_, _, on_air):
        with pytest.raises(packager.InputError, match="empty"):  # so it is not waited for
            await inlet.feed(io.BytesIO())
        await on_air(BACKUP, 4)  # more than the file has
        publisher = asyncio.create_task(inlet.feed(Encoder(feeds[MAIN][1])))
        await on_air(MAIN)
        publisher.cancel()
        await on_air(BACKUP)
    assert has_in_order(widths(sink.files), [BACKUP, MAIN, BACKUP])
    assert sink.faults == []


async def test_the_command_starts_on_the_backup_if_only_that_answers(feeds, out):
    url = f"http://127.0.0.1:{free_port()}/a.ts"
    arguments = (url, "--backup", feeds[BACKUP][0], "-o", out, "--segment-duration", 0.2)
    async with channel(*arguments) as process:
        await eventually((out / "video1" / "3.m4s").exists)
        process.terminate()
        _, messages = await process.communicate()
    assert process.returncode == 0 and b"is now on air" in messages
    assert widths(tree(out)) == [BACKUP]


async def test_warnings_name_the_input_that_is_on_air(feeds, tmp_path, caplog):
    twice = pieces(b"".join([feeds[MAIN][0].read_bytes()] * 2))
    with pytest.raises(packager.InputError):
        async with Channel(Input(tmp_path / "none", backup=twice), Auditor()) as running:
            await running.wait()
    of_the_media = [message for message in caplog.messages if "cannot" not in message]
    assert len(of_the_media) > 1 and all("the backup stream" in each for each in of_the_media)


async def test_a_channel_fails_only_when_both_inputs_have(feeds, tmp_path):
    spec, sink = Input(tmp_path / "none", backup=pieces(feeds[MAIN][0].read_bytes())), Auditor()
    with pytest.raises(packager.InputError, match=r"^a: .*none: cannot open it"):
        async with Channel(spec, sink, name="a") as running:
            await running.wait()
    assert widths(sink.files) == [MAIN]
