"""Layered HEVC, EVC, and streams that are split into tracks."""

import logging

import av
import pytest

from packager.codecs.hevc.header_size import SliceHeaders
from tests.support import evc, hevc_writer, validation
from tests.support.encryption import (
    KEYS,
    KIDS,
    SCHEMES,
    SECRETS,
    keyings,
    kids_of,
    samples_of,
)
from tests.support.extraction import extract, hevc_slices, package
from tests.support.hevc_writer import ue
from tests.support.shared import shared
from tests.support.split_streams import write_inputs

WHOLE = [
    "layered/gen_shm_shvc_2x.265",
    "layered/gen_shm_shvc_snr_cra.265",
    "layered/mvhevc_stereo_spatial.265",
    "layered/gen_x265_alpha.265",
    "evc/gen_xeve_baseline_closed.evc",
    "evc/gen_xeve_main_open.evc",
]
SPLIT = [
    ("layered/mvhevc_stereo_spatial.265", "layers"),
    ("layered/gen_openh264_svc_2s3t.264", "layers"),
    ("layered/mvc_MVCDS-4.264", "layers"),
    ("layered/gen_openh264_svc_2s3t.264", "parameter-sets"),
    ("vvc/OLS_A_Tencent_6.266", "layers"),
    ("vvc/SUBPIC_C_ERICSSON_1.266", "tiles"),
    ("vvc/DCI_A_Tencent_3.266", "parameter-sets"),
]


def packets(path, **options):
    """Return the samples of each track as FFmpeg reads them."""
    tracks = {}
    options["fflags"] = "+noparse+nofillin"  # its EVC parser does not know the Main profile
    with av.open(str(path), options=options) as container:
        for packet in container.demux():
            if packet.size:
                tracks.setdefault(packet.stream.index, []).append(bytes(packet))
    return tracks


def protected_slices(data, ranges, is_slice):
    """Yield the clear bytes that each slice has before its protected range."""
    starts, at = {}, 0
    for clear, size in ranges:
        at += clear + size
        starts[at] = at - size
    at = 0
    for unit in evc.split(data):
        at += 4 + len(unit)
        clear = len(unit) - (at - starts.get(at, at))
        if is_slice(unit):
            yield clear, len(unit)
        else:
            assert clear == len(unit)


IS_SLICE = {
    ".264": lambda unit: unit[0] & 31 in (1, 5, 20),
    ".265": lambda unit: unit[0] >> 1 < 32,
    ".266": lambda unit: unit[1] >> 3 < 12,
    ".evc": lambda unit: unit[0] >> 1 < 3,
}


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("name", "split"), [*((name, "none") for name in WHOLE), *SPLIT])
def test_all_slice_data_is_protected_and_ffmpeg_decrypts_it(tmp_path, caplog, name, split, scheme):
    source, options = shared(f"media/{name}"), {"split": split, "frame_rate": 25}
    clear = package(source, tmp_path / "clear.mp4", **options)
    with caplog.at_level(logging.WARNING):
        sealed = package(source, tmp_path / "sealed.mp4", encrypt=scheme, key=KEYS[0], **options)
    assert "cannot be read" not in caplog.text
    assert packets(sealed, decryption_key=SECRETS[0]) == packets(clear) != packets(sealed)
    heads = [
        head
        for sample, (_, _, ranges) in zip(samples_of(clear), keyings(sealed), strict=True)
        for head in protected_slices(sample.read(), ranges, IS_SLICE[source.suffix])
    ]
    assert heads and all(2 < head < 48 for head, _ in heads)
    back = tmp_path / f"back{source.suffix}"
    assert extract(sealed, back, key=KEYS[0]) == extract(clear, back)
    assert validation.found(sealed) == validation.found(clear)


@pytest.mark.parametrize("name", ["sparse-layers", "hevc-tiles", "avc-switching", "vvc-tiles"])
def test_the_segments_of_split_tracks_decrypt(tmp_path, name):
    paths, options = write_inputs(name, tmp_path)
    suffix = ".mp4" * (name == "avc-switching")
    clear = package(paths, tmp_path / f"clear{suffix}", **options)
    sealed = package(paths, tmp_path / f"sealed{suffix}", encrypt="cenc", key=KEYS[0], **options)
    back = tmp_path / f"back{paths[0].suffix}"
    assert extract(sealed, back, key=KEYS[0]) == extract(clear, back)
    assert validation.found(sealed) == validation.found(clear)


def test_the_tracks_of_a_stream_share_its_clear_lead_and_its_keys(tmp_path):
    source = shared("media/layered/svc_foreman.264")
    options = {"split": "layers", "frame_rate": 20, "segment_duration": 5}
    sealing = {"encrypt": "cbcs", "key": KEYS[:2], "key_rotation": 5, "clear_lead": 5}
    sealed = package(source, tmp_path / "sealed", **options, **sealing)
    for name in ("video1", "video1-layer1"):
        files = [sealed.parent / name / "init.mp4", *sorted(sealed.parent.glob(f"{name}/*.m4s"))]
        kids = kids_of(b"".join(file.read_bytes() for file in files))
        assert kids == [None] * 100 + [KIDS[1]] * 100 + [KIDS[0]] * 100
    clear = package(source, tmp_path / "clear", **options)
    back = tmp_path / "back.264"
    assert extract(sealed, back, key=KEYS[:2]) == extract(clear, back)


def test_a_layer_with_two_references_names_those_that_it_uses():
    w, headers = hevc_writer, SliceHeaders()
    sets = [w.layered_vps([[], [0], [0, 1]], [(64, 64)] * 3), w.sps(), w.pps()]
    assert [headers.size(unit) for unit in sets] == [None] * 3
    # An IDR P slice with an order count, and one of the two layers as its only reference.
    header = "1 0" + ue(0, 1) + w.u(6, 0) + "1 1" + "0" + ue(0) + w.se(-20)
    unit = w.nal(w.IDR_N_LP, w.rbsp(header) + b"slice data", layer=2)
    assert unit[headers.size(unit) :] == b"slice data"


def test_an_upper_layer_is_not_left_clear(tmp_path):
    source = shared("media/layered/mvhevc_multiview.265")
    sealed = package(source, tmp_path / "a.mp4", encrypt="cbcs", key=KEYS[0], frame_rate=25)
    upper = [unit for unit in hevc_slices(source.read_bytes(), [1]) if len(unit) > 48]
    assert upper and not any(unit in sealed.read_bytes() for unit in upper)
