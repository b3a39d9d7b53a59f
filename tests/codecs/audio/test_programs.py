"""AAC whose channels a program_config_element lays out."""

import av
import pytest

from packager.codecs.audio.aac_family import read_config
from tests.support.audio import demux, extradata_of, parse_packets, pcm, run_decoder
from tests.support.presentation import ffmpeg, files_of, frames, opened, run

FORMS = {"a.m4a": "", "a.aac": "", "a.ts": "", "a.mka": "", "a.loas": "-f latm"}


def tones(path, layout):
    """Each channel has a tone of its own."""
    count = av.AudioLayout(layout).nb_channels
    signal = "|".join(f"0.2*sin({300 + 100 * n}*t)" for n in range(count))
    source = f"-f lavfi -i aevalsrc={signal}:c={layout}:s=48000:d=0.5"
    return ffmpeg(source, "-c:a aac -aac_pce 1", FORMS[path.name], path)


def configuration(output):
    with opened(*files_of(output, "audio1")) as container:
        extradata = container.streams.audio[0].codec_context.extradata
    return read_config(extradata).channel_configuration


@pytest.mark.parametrize(
    ("layout", "name", "expected"),
    [
        *(("5.1(side)", name, 6) for name in FORMS),
        *((each, "a.m4a", n) for n, each in enumerate(["mono", "stereo", "3.0", "4.0", "5.0"], 1)),
    ],
)
def test_an_equivalent_program_becomes_a_plain_configuration(layout, name, expected, tmp_path):
    source = tones(tmp_path / name, layout)
    report = run(source, tmp_path / "out", encode_audio=name == "a.ts")  # which must not encode
    assert (configuration(tmp_path / "out"), report.warnings) == (expected, ())
    theirs = [pcm(frame) for frame in frames([source], "audio")]
    ours = [pcm(frame) for frame in frames(files_of(tmp_path / "out", "audio1"), "audio")]
    assert len(set(theirs[9])) == av.AudioLayout(layout).nb_channels
    start = ours.index(theirs[1])
    assert ours[start : start + 20] == theirs[1:21]


@pytest.mark.parametrize(
    ("layout", "name", "encoded"),
    [*(("6.1", name, 6) for name in FORMS), ("quad", "a.m4a", 2), ("3.0(back)", "a.m4a", 2)],
)
def test_any_other_program_gets_advice_that_works(layout, name, encoded, tmp_path):
    source = tones(tmp_path / name, layout)
    (warning,) = run(source, tmp_path / "kept").warnings
    assert "--encode-audio" in warning
    assert configuration(tmp_path / "kept") == 0
    assert run(source, tmp_path / "out", encode_audio=True).warnings == ()
    assert configuration(tmp_path / "out") == encoded
    assert len(list(frames(files_of(tmp_path / "out", "audio1"), "audio"))) >= 23


def test_frames_in_another_order_keep_their_program(tmp_path):
    codec, extradata, _ = demux(tones(tmp_path / "a.m4a", "3.0").read_bytes())
    silent = f"{100:08b}" + "0" * 14
    bits = f"00100000{silent}{silent}0000000{silent}111"  # the pair, and then the centre
    block = int(bits.ljust(88, "0"), 2).to_bytes(11)
    samples, (warning,) = parse_packets(codec, extradata, [(block, None)] * 3)
    assert "program config element" in warning
    kept = extradata_of(samples[0].description)
    assert read_config(kept).program
    assert run_decoder(codec, kept, [block])[0].layout.nb_channels == 3
