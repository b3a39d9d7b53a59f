"""What optional boxes say of a track or a movie."""

import subprocess
import sys
from fractions import Fraction

import av
import pytest

import packager
from packager import Input, UsageError
from tests.support.boxes import boxes, made, written
from tests.support.mp4 import probe
from tests.support.output import CLIP, cmafpack
from tests.support.presentation import ffmpeg, mpd, pictures, run, seen, sound


@pytest.mark.parametrize(
    ("encoder", "layout", "defined", "positions"),
    [
        ("aac", "stereo", 2, []),
        ("aac", "5.1", 6, []),
        ("libmp3lame", "mono", 1, []),
        ("ac3", "5.1(side)", 0, [0, 2, 1, 4, 5, 3]),
        ("eac3", "2.1", 0, [0, 1, 3]),
        ("flac", "5.1(side)", 0, [0, 1, 2, 3, 4, 5]),
        ("libopus", "5.1", 0, [0, 2, 1, 4, 5, 3]),
    ],
)
def test_channel_layouts(tmp_path, encoder, layout, defined, positions):
    """12.2.4, with each codec's own order of channels."""
    source = ffmpeg(sound(0.3), f"-ch_layout {layout} -c:a {encoder}", tmp_path / "in.mka")
    out = made(source, tmp_path / "out.mp4", boxes="chnl")
    (chnl,) = boxes(out, "chnl")
    assert (chnl.defined_layout, [s.speaker_position for s in chnl.speakers]) == (
        defined,
        positions,
    )
    assert probe(out, "streams")[0]["channels"] == probe(source, "streams")[0]["channels"]


def test_loudness(film, tmp_path):
    """12.2.7. The bytes are spelled out from the codings of 23003-4."""
    given = {"program": -23, "range": 7.5, "true-peak": -1, "sample-peak": "-60"}
    out = made(Input(film, loudness=given), tmp_path / "out")
    (ludt,) = boxes(out / "audio1/init.mp4", "ludt")
    assert ludt.parent.kind == "udta" and not boxes(out / "video1/init.mp4", "ludt")
    assert ludt.children[0].body() == bytes.fromhex("00000000 0000 a002a0 21 02 018b21 061e11")


def test_a_clean_aperture(film, tmp_path):
    """12.1.4: the offsets are those of the aperture's centre from the picture's."""
    out = made(Input(film, aperture="81x40+2+20"), tmp_path / "out.mp4")
    (clap,), tkhd = boxes(out, "clap"), boxes(out, "tkhd")[0]
    assert (clap.clean_aperture_width_n, clap.clean_aperture_height_n) == (81, 40)
    assert Fraction(clap.horiz_off_n, clap.horiz_off_d) == Fraction(-11, 2)
    assert Fraction(clap.vert_off_n, clap.vert_off_d) == 8
    assert (tkhd.width, tkhd.height) == (81 << 16, 40 << 16)
    out = made(Input(film, aperture="80x40+2+20"), tmp_path / "even.mp4")
    for crop in probe(out, "streams")[0].get("side_data_list", ()):  # FFmpeg 7.1 and later
        assert [crop[f"crop_{side}"] for side in ("left", "right", "top", "bottom")] == [
            2,
            14,
            20,
            4,
        ]
    with pytest.raises(UsageError, match="does not lie inside the picture of 96x64"):
        run(Input(film, aperture="90x40+8+0"), tmp_path / "bad.mp4")


@pytest.mark.parametrize(
    ("packing", "arrangement", "aspect", "size"),
    [
        ("side-by-side", 3, (2, 1), (96, 64)),
        ("top-bottom", 4, (1, 2), (96, 64)),
        ("full-side-by-side", 3, (1, 1), (48, 64)),
    ],
)
def test_frame_packed_stereo(film, tmp_path, packing, arrangement, aspect, size):
    """8.15.2 and 8.15.4.2.3."""
    out = made(Input(film, stereo=packing), tmp_path / "out")
    init = out / "video1/init.mp4"
    (entry,), (tkhd,), (pasp,), (stvi,) = (boxes(init, k) for k in ("resv", "tkhd", "pasp", "stvi"))
    assert (entry.width, entry.height, entry.frame_count) == (96, 64, 1)
    assert boxes(init, "frma")[0].data_format == "avc1"
    assert boxes(init, "schm")[0].scheme_type == "stvi"
    assert (stvi.stereo_scheme, stvi.stereo_indication_type) == (1, arrangement.to_bytes(4))
    assert (pasp.h_spacing, pasp.v_spacing) == aspect
    assert (tkhd.width >> 16, tkhd.height >> 16) == size
    video = mpd(out).find(".//Representation")
    assert video.get("codecs").startswith("resv.stvi.avc1.")
    assert video.find("FramePacking").get("value") == str(arrangement)


def test_the_tracks_of_one_input_are_a_group(film, tmp_path):
    """8.3.4.3."""
    out = made([film, film], tmp_path / "out.mp4", boxes="trgr")
    first, second, *audio = (box.track_group_id for box in boxes(out, "msrc"))
    assert first != second and audio == [first, second]


def tags(path):
    with av.open(str(path)) as container:
        covers = [s for s in container.streams.video if s.disposition & s.disposition.attached_pic]
        cover = bytes(next(container.demux(covers))) if covers else None
        chapters = [
            (c["start"] * c["time_base"], c["metadata"]["title"]) for c in container.chapters()
        ]
        return container.metadata.get("title"), container.metadata.get("copyright"), cover, chapters


@pytest.mark.parametrize("fragmented", [False, True])
def test_tags_from_flags(film, tmp_path, fragmented):
    encoder = av.CodecContext.create("png", "w")
    encoder.width, encoder.height, encoder.pix_fmt = 8, 8, "rgb24"
    (picture,) = encoder.encode(av.VideoFrame(8, 8, "rgb24")) + encoder.encode(None)
    cover = written(tmp_path / "cover.png", bytes(picture))
    flags = ["--title", "Über <all>", "--copyright", "© 2001 é", "--cover", cover]
    done = cmafpack(
        "package", film, "-o", tmp_path / "o.mp4", *flags, *["--fragmented"] * fragmented
    )
    assert done.returncode == 0, done.stderr
    assert tags(tmp_path / "o.mp4") == ("Über <all>", "© 2001 é", cover.read_bytes(), [])
    assert boxes(tmp_path / "o.mp4", "cprt")[0].notice == "© 2001 é"  # 8.10.2


@pytest.mark.parametrize("suffix", ["mkv", "mp4"])
def test_tags_and_chapters_from_the_source(film, tmp_path, suffix):
    cover = ffmpeg(pictures(1), "-frames:v 1", tmp_path / "cover.jpg")
    text = ";FFMETADATA1\ntitle=Film\ncopyright=Its maker\n" + "".join(
        f"[CHAPTER]\nTIMEBASE=1/1000\nSTART={start}\nEND={start + 4500}\ntitle={title}\n"
        for start, title in ((0, "Eins"), (4500, "é" * 200))
    )
    inputs = ("-i", film, "-i", written(tmp_path / "tags.txt", text.encode()))
    attach = ("-attach", cover, "-metadata:s:t mimetype=image/jpeg")
    if suffix == "mp4":
        attach = ("-i", cover, "-map 0 -map 2 -disposition:v:1 attached_pic")
    source = ffmpeg(*inputs, *attach, "-map_metadata 1 -c copy", tmp_path / f"in.{suffix}")
    out = made(source, tmp_path / "out.mp4", title="Mine")
    chapters = [(0, "Eins"), (Fraction(9, 2), "é" * 200)]
    assert tags(out) == ("Mine", "Its maker", cover.read_bytes(), chapters)
    assert [p.digest for p in seen(out)] == [p.digest for p in seen(film)]
    assert not boxes(made(source, tmp_path / "plain") / "video1/init.mp4", "udta")


def test_a_given_title_is_in_each_init_segment(film, tmp_path):
    out = made(film, tmp_path / "out", title="Film")
    assert tags(out / "video1/init.mp4")[0] == tags(out / "audio1/init.mp4")[0] == "Film"


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("loudness", "loud", "must be like -23"),
        ("loudness", -70, "from -57.75 to 6"),
        ("loudness", "peak=-1", "unknown loudness value"),
        ("aperture", "0x4", "must be like 1920x800"),
        ("stereo", "side", "unknown stereo packing"),
    ],
)
def test_wrong_values(key, value, message):
    with pytest.raises(UsageError, match=message):
        Input("in.mp4", **{key: value})


def test_a_cover_must_be_a_picture(film, tmp_path):
    for cover, message in ((film, "must be a JPEG or PNG"), (tmp_path / "none", "cannot read")):
        with pytest.raises(UsageError, match=message):
            packager.Session(tmp_path / "out.mp4", cover=cover)


def test_none_of_it_is_imported_unless_asked_for(tmp_path):
    code = (
        "import asyncio, sys, packager; asyncio.run(packager.package(*sys.argv[1:]));"
        "print(*sys.modules)"
    )
    command = [sys.executable, "-c", code, CLIP, tmp_path / "out"]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    names = ("optional", "indexes", "levels", "metadata", "rendering", "subsamples", "tags")
    assert "packager.cmaf.header" in loaded
    assert not [
        name for name in loaded if name.startswith("packager.") and name.split(".")[-1] in names
    ]
