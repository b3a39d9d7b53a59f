"""Small flash-and-beep recordings with the traits of real ones. A seed decides all of each.

The upper half of a picture flashes as a beep starts. The lower half shows the picture's number in
binary, so any picture that is seen tells when it is due.
"""

import random
import subprocess
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import av
import numpy as np

import packager
from tests.support.shared import tool

WIDTH, HEIGHT, BITS = 96, 64, 12
BEEP_SECONDS = 0.08
EVERY = ("mp4", "fmp4", "mkv", "ts", "flv")
#: The containers in which each trait occurs.
TRAITS = {
    "late-audio": EVERY,
    "late-video": EVERY,
    "short-audio": EVERY,
    "short-video": EVERY,
    "cut": ("mp4",),
    "audio-change": ("ts",),
    "pce": ("mp4", "mkv", "flv"),
    "eac3-beside": ("mp4", "mkv", "ts"),
    "pids-move": ("ts",),
    "audio-added": ("ts",),
    "two-programmes": ("ts",),
    "unrelated-clocks": ("flv",),
    "sei-packets": ("flv",),
    "joined": ("fmp4", "ts"),
}
#: A recording has at most one of each group: with two, nothing would say what is right.
EXCLUSIVE = [
    {"late-audio", "late-video", "cut", "audio-added", "unrelated-clocks", "joined"},
    {"short-audio", "short-video", "audio-added", "joined"},
    {"pids-move", "audio-added", "two-programmes", "joined"},
    {"audio-change", "joined"},
]
VIDEO = {
    "h264": "libx264 -preset veryfast -sc_threshold 0",
    "av1": "libaom-av1 -usage realtime -cpu-used 8 -crf 20",
}
AUDIO = {"aac": "aac -aac_coder fast", "opus": "libopus", "flac": "flac"}
MUXERS = {
    "mp4": "mp4",
    "fmp4": "mp4 -movflags frag_keyframe+delay_moov+default_base_moof",
    "mkv": "matroska",
    "ts": "mpegts -pes_payload_size 0",
    "flv": "flv",
}
RATES = ["15", "24000/1001", "24", "25", "30000/1001", "30", "50", "60000/1001"]


@dataclass(frozen=True)
class Truth:
    """What a presentation must hold, in seconds from its start. None stands for unknown."""

    length: float | None = None
    frames: int | None = None
    flashes: tuple[float, ...] | None = None  # a beep starts with each
    pictures: dict[int, float] | None = None  # when each is due, by its number
    otherwise: "Truth | None" = None  # what is right too

    def nearest(self, length):
        choices = filter(None, [self, self.otherwise])
        return min(choices, key=lambda truth: abs((truth.length or 0) - length))


class Recording:
    """The plan of a recording. Its times are on the clock of the take, before any cut."""

    def __init__(self, seed):
        self.seed, pick = seed, random.Random(seed)
        first = pick.choice([*TRAITS, None])
        self.container = pick.choice(TRAITS.get(first, EVERY))
        self.traits = traits = {first} - {None}
        for trait in pick.sample(list(TRAITS), pick.randrange(6)):
            clash = any(trait in group and traits & group for group in EXCLUSIVE)
            if self.container in TRAITS[trait] and not clash:
                traits.add(trait)
        modern = self.container not in ("ts", "flv")
        self.video = pick.choice(["h264", "h264", "av1"] if modern else ["h264"])
        self.audio = pick.choice(["aac", "aac", "opus", "flac"] if modern else ["aac"])
        if traits & {"pce", "audio-change", "eac3-beside", "unrelated-clocks"}:
            self.audio = "aac"
        self.sample_rate = 48000 if self.audio == "opus" else pick.choice([44100, 48000])
        self.layout = pick.choice(["stereo", "5.1(side)" if "pce" in traits else "mono"])
        self.rate = rate = Fraction(pick.choice(RATES))
        self.gop = round(rate * pick.choice([0.5, 1, 1, 1.3, 2, 2, 3]))
        # Between unrelated clocks, nothing tells how long reordering delays the first picture.
        reorders = self.video == "h264" and "unrelated-clocks" not in traits
        self.b_frames = pick.choice([0, 2, 3]) * reorders
        self.count = count = round(rate * pick.uniform(3, 4.5))

        def some(trait):
            return round(count * pick.uniform(0.08, 0.33)) * (trait in traits)

        # These count frames, also for the audio.
        self.shown = range(some("late-video"), count - some("short-video"))
        self.heard = range(some("late-audio"), count - some("short-audio"))
        self.middle = round(count * pick.uniform(0.35, 0.45))
        if traits & {"pids-move", "audio-added"}:  # at a key frame
            self.gop = min(self.gop, self.middle - self.shown.start + round(rate / 2) - 1)
            keys = self.shown[self.gop :: self.gop]
            self.middle = min(keys, key=lambda key: abs(key - self.middle))
        if "audio-added" in traits:
            self.heard = range(self.middle, count)
        self.cut = some("cut")
        self.cut += bool(self.cut) and self.cut % self.gop == 0
        margin = round(rate / 5)
        start = max(self.shown.start, self.heard.start, self.cut) + margin
        stop = min(self.shown.stop, self.heard.stop) - margin
        self.flashes = range(start, stop, round(rate * 0.7))
        if traits & {"joined", "audio-change", "pids-move"}:
            self.flashes = [n for n in self.flashes if abs(n - self.middle) >= margin]

    def __repr__(self):
        return (
            f"seed {self.seed} [{' '.join(sorted(self.traits))}] {self.container} {self.video} "
            f"{float(self.rate):.5g}fps gop={self.gop} bf={self.b_frames} "
            f"{self.audio} {self.sample_rate} {self.layout}"
        )

    @property
    def truth(self):
        """What is right. A cut starts at its first picture, or else at the key frame before."""
        key = self.cut - self.cut % self.gop
        return self._truth(key, self.cut, self._truth(key, key) if self.cut else None)

    def _truth(self, key, first, otherwise=None):
        due = {n: float(max(0, n - first) / self.rate) for n in self.shown if n >= key}
        length = float((max(self.shown.stop, self.heard.stop) - first) / self.rate)
        if "audio-change" in self.traits:  # the last Period lasts for over a second
            start, step = self.heard.start / self.rate, 1024 / self.sample_rate
            times = [start + n * step for n in self._changes(start)]
            last = max(time for time in times if time < self.heard.stop / self.rate - step / 2)
            length = max(length, last + 1.05)
        flashes = tuple(due[n] for n in self.flashes)
        return Truth(length, sum(n >= first for n in due), flashes, due, otherwise)

    def write(self, folder):
        """Make the recording in a folder, and return its path."""
        path = Path(folder) / f"{self.seed}.{self.container.replace('fmp4', 'mp4')}"
        if "joined" in self.traits:
            halves = range(self.middle), range(self.middle, self.count)
            data = b"".join([self._take(path, half, half, half.start) for half in halves])
        else:
            whole = range(self.heard.stop) if "audio-added" in self.traits else self.heard
            data = self._take(path, self.shown, whole, 0)
        if self.cut:
            take = path.rename(path.with_suffix(".take"))
            _ffmpeg(f"-ss {float(self.cut / self.rate)} -i", take, "-map 0 -c copy", path)
            return path
        if self.traits & {"pids-move", "audio-added"}:
            data = self._with_new_tables(path)
        if self.container == "flv":
            data = data[:13] + b"".join(self._flv_tags(data))
        path.write_bytes(data)
        return path

    def _take(self, path, shown, heard, zero):
        """Encode some of the pictures and the sound, on a clock that starts at frame `zero`."""
        pictures, sound = path.with_suffix(".gray"), path.with_suffix(".sound")
        pictures.write_bytes(self._pictures(shown))
        start, stop = float(heard.start / self.rate), float(heard.stop / self.rate)
        audio = f"{AUDIO[self.audio]} -ch_layout:a:0 {self.layout}"
        delay = start - zero / self.rate
        form = f"-f s16le -ar {self.sample_rate}"
        shift = f"asetpts=PTS-STARTPTS+{delay}/TB"  # -itsoffset does not move raw PCM
        audio += f" -filter:a:0 {shift}"
        if "audio-change" in self.traits:
            sound.write_bytes(self._changing_aac(sound, start, stop))
            form, audio = f"-f aac -itsoffset {delay}", "copy"
        else:
            sound.write_bytes(self._sound(start, stop))
        outputs = f"-map 0 -map 1 -c:v {VIDEO[self.video]} -pix_fmt yuv420p -threads 1"
        outputs += f" -g {self.gop} -keyint_min {self.gop} -bf {self.b_frames}"
        outputs += f" -fps_mode passthrough -c:a:0 {audio}" + " -aac_pce 1" * ("pce" in self.traits)
        audios = 1
        if "eac3-beside" in self.traits:
            outputs += " -map 1 -c:a:1 eac3 -ch_layout:a:1 5.1(side) -b:a:1 192k"
            outputs += f" -filter:a:1 {shift}"
            audios = 2
        if "two-programmes" in self.traits:  # the second is black and silent
            outputs += f" -map 0 -map 1 -filter:v:1 lutyuv=y=16 -c:a:{audios} mp2"
            outputs += f" -filter:a:{audios} volume=0,{shift} -ch_layout:a:{audios} stereo"
            outputs += f" -program st=0:st=1{':st=2' * (audios - 1)}"
            outputs += f" -program st={audios + 1}:st={audios + 2}"
        _ffmpeg(
            f"-f rawvideo -pix_fmt gray -s {WIDTH}x{HEIGHT} -framerate {self.rate}",
            f"-itsoffset {float((shown.start - zero) / self.rate)} -i",
            pictures,
            f"{form} -i",
            sound,
            f"{outputs} -f {MUXERS[self.container]}",
            path,
        )
        return path.read_bytes()

    def _pictures(self, numbers):
        frames = np.zeros((len(numbers), HEIGHT, WIDTH), np.uint8)
        for frame, number in zip(frames, numbers, strict=True):
            frame[: HEIGHT // 2] = 255 * any(0 <= number - n < 2 for n in self.flashes)
            frame[HEIGHT // 2 :] = 255 * (number >> np.arange(WIDTH) * BITS // WIDTH & 1)
        return frames.tobytes()

    def _sound(self, start, stop):
        times = start + np.arange(round((stop - start) * self.sample_rate)) / self.sample_rate
        wave = np.zeros(len(times))
        for flash in self.flashes:
            since = times - float(flash / self.rate)
            beep = (since >= 0) & (since < BEEP_SECONDS)
            wave[beep] = 20000 * np.sin(2000 * np.pi * since[beep])
        return wave.astype("<i2").tobytes()

    def _changes(self, start):
        """Return the audio frames at which 5.1 begins, between two key frames, and ends."""
        step = 1024 / self.sample_rate
        between = self.middle + ((self.middle - self.shown.start) % self.gop == 0) * self.gop // 2
        change = max(1, round((between / self.rate - start) / step))
        return change, change + round(1.05 / step)

    def _changing_aac(self, path, start, stop):
        """Return ADTS frames that change to 5.1, and later back."""
        step, (change, back) = 1024 / self.sample_rate, self._changes(start)
        total = round((stop - start) / step)
        encoded = {}
        path.write_bytes(self._sound(start + step, stop + step))  # the encoder delays by a frame
        for layout in (self.layout, "5.1"):
            adts = path.with_suffix(".aac")
            options = f"-c:a {AUDIO['aac']} -ch_layout {layout}"
            _ffmpeg(f"-f s16le -ar {self.sample_rate} -i", path, options, adts)
            with av.open(adts) as container:
                encoded[layout] = [bytes(packet) for packet in container.demux()]
        layouts = ["5.1" if change <= n < back else self.layout for n in range(total)]
        return b"".join(encoded[layout][n] for n, layout in enumerate(layouts))

    def _with_new_tables(self, path):
        """Return a transport stream whose PMT changes at the middle, while its clock runs on."""
        moved, parts = "pids-move" in self.traits, []
        for version in (0, 1):
            options = {
                "tables_version": str(version),
                "mpegts_start_pid": str(256 + 64 * version * moved),
                "mpegts_flags": "initial_discontinuity",
                "pes_payload_size": "0",
            }
            part = path.with_suffix(".part")
            with av.open(path) as source, av.open(part, "w", "mpegts", options) as target:
                video = source.streams.video[0]
                split = video.start_time + 90000 * (self.middle - self.shown.start) / self.rate
                kept = list(source.streams) if version or moved else [video]
                copies = {stream: target.add_stream_from_template(stream) for stream in kept}
                for packet in source.demux(kept):
                    if packet.size and (packet.pts > split - 10) == version:
                        packet.stream = copies[packet.stream]
                        target.mux(packet)
            parts.append(part.read_bytes())
        return b"".join(parts)

    def _flv_tags(self, data):
        at = 13
        while at < len(data):
            kind, size = data[at], int.from_bytes(data[at + 1 : at + 4])
            time, body = int.from_bytes(data[at + 4 : at + 7]), data[at + 11 : at + 11 + size]
            at += size + 15
            if kind == 8 and "unrelated-clocks" in self.traits:
                time += 3_600_000 * (1 + self.seed % 500)
            yield _flv_tag(kind, time, body)
            if kind == 9 and body[1] == 1 and "sei-packets" in self.traits:
                sei = b"\x06\x05\x11" + b"seventeen letters" + b"\x80"  # user data, unregistered
                yield _flv_tag(9, time, b"\x27\x01\0\0\0" + len(sei).to_bytes(4) + sei)


async def packaged(source, out):
    """Package with default options, or with --encode-audio if a warning advises that for a PCE."""
    report = await packager.package(source, out)
    if any("--encode-audio" in text and "program config" in text for text in report.warnings):
        report = await packager.package(source, out, encode_audio=True)
    return report


def decoded(file):
    """Return the (time, number) of each picture and the time of each beep, as FFmpeg decodes."""
    pictures, beeps, last = [], [], -1.0
    with av.open(file) as container:
        for frame in container.decode(*container.streams.video[:1], *container.streams.audio[:1]):
            if isinstance(frame, av.VideoFrame):
                row = frame.to_ndarray(format="gray")[-8, WIDTH // BITS // 2 :: WIDTH // BITS]
                pictures.append((frame.time, int((row > 128) @ (1 << np.arange(BITS)))))
                continue
            samples = frame.to_ndarray()
            full = 1 if samples.dtype.kind == "f" else np.iinfo(samples.dtype).max
            samples = samples.T if frame.format.is_planar else samples.reshape(frame.samples, -1)
            loud = frame.time + np.flatnonzero(abs(samples / full).max(1) > 0.1) / frame.rate
            if len(loud):
                beeps += [float(loud[0])] * bool(loud[0] - last > 0.1)
                last = loud[-1]
    return pictures, beeps


def _flv_tag(kind, time, body):
    clock = (time & 0xFFFFFF).to_bytes(3) + bytes([time >> 24])
    tag = bytes([kind]) + len(body).to_bytes(3) + clock + bytes(3) + body
    return tag + len(tag).to_bytes(4)


def _ffmpeg(*pieces):
    """Run FFmpeg. Strings are split into words, and paths are not."""
    words = [word for p in pieces for word in (p.split() if isinstance(p, str) else [p])]
    subprocess.run(
        [tool("ffmpeg"), "-v", "error", "-nostdin", "-y", *words], check=True, timeout=120
    )
