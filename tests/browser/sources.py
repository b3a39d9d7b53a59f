"""Inputs whose pictures, sound and text tell where in them a player is."""

import subprocess

from packager import Input
from tests.support.shared import tool

H264 = "-c:v libx264 -preset veryfast -g 50 -sc_threshold 0 -bf 3 -pix_fmt yuv420p"
TONES = {"en": 440, "de": 1320}  # in hertz
#: The heights of two renditions, before and after they change at 6 s.
LOW, HIGH = (90, 108), (180, 216)
#: The second cue spans two segments, and the third the change of size.
CUES = [(1, 2, "One"), (3, 5, "Zwei über"), (5, 7, "Across"), (8, 10, "Last")]


def make(path, graph, options=""):
    """Encode the outputs of a filter graph with FFmpeg."""
    command = [tool("ffmpeg"), "-v", "error", "-y", "-filter_complex", graph, *options.split()]
    subprocess.run([*command, path], check=True, timeout=120)
    return path


def pattern(height, seconds):
    return f"testsrc2=s={height * 16 // 9}x{height}:r=25:d={seconds}"


def tone(language, seconds):
    return f"sine=f={TONES[language]}:r=48000:d={seconds}"


def speaks(state, language):
    return sum(abs(pitch - TONES[language]) < 30 for pitch in state.pitches) >= 2


def ladder(folder):
    """Return the inputs of 12 s with two renditions, two languages and subtitles."""
    inputs = []
    for heights in (HIGH, LOW):
        path = folder / f"{heights[0]}.h264"
        path.write_bytes(b"".join([make(path, pattern(h, 6), H264).read_bytes() for h in heights]))
        inputs.append(Input(path))
    for language in TONES:
        path = make(folder / f"{language}.m4a", tone(language, 12), "-b:a 48k")
        inputs.append(Input(path, language=language))
    blocks = [f"00:00:{start:02},000 --> 00:00:{end:02},000\n{text}\n" for start, end, text in CUES]
    (folder / "en.srt").write_text("\n".join(blocks), encoding="utf-8")
    return [*inputs, Input(folder / "en.srt")]
