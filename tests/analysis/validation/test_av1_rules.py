"""Rules of the AV1 binding, and of protected tracks."""

import asyncio

import pytest

import packager
from packager.isobmff.av1 import ForwardKeyFrame, Metadata, SwitchFrame
from packager.isobmff.groups import Sgpd
from packager.isobmff.protection import Frma, Key, Schi, Schm, Sinf, Tenc
from packager.isobmff.reader import read_boxes
from packager.isobmff.sample_info import Saio, Saiz
from packager.media import NON_SYNC
from tests.support import av1
from tests.support.validation import HDR, Mp4, assert_breaks, cases, found, output, report

AV1, HDR_AV1 = "av1/fragments.mp4", "hdr/fragments.mp4"
TILE = (23, 6)  # the start and size of the second sample's only tile


def put(m, unit):
    return m.data(1, lambda data: unit + data)


def second(m, unit):
    return m.data(1, lambda _: unit)


def copied(box):
    return read_boxes(bytes(box))[0]


def second_entry(m):
    entry = copied(m["stsd"]).children[0]
    entry.children[0].seq_level_idx_0 = 5
    m.add("stsd", entry).set("ftyp", major_brand="cmfc")


def two_switching_tracks(m):
    trak = copied(m.add("stbl", Sgpd(grouping_type="av1s"))["trak"])
    trak.children[0].track_id = 2
    m.add("moov", trak)


def no_header_anywhere(m):
    m.set("stss", sample_number=[]).set("av1C", config_obus=b"")


def protect(m, clear=4, size=16, scheme="cenc", pattern=(0, 0), spare=0):
    """Protect these bytes of the second sample, and the others' tiles. The rows end the mdat."""
    tenc = Tenc(version=1, key=Key(per_sample_iv_size=8, kid=bytes(16)))
    tenc.crypt_byte_block, tenc.skip_byte_block = pattern
    boxes = [Frma(data_format="av01"), Schm(scheme_type=scheme), Schi(children=[tenc])]
    m.add("av01", Sinf(children=boxes)).set("av01", kind="encv")
    del m.boxes[m.boxes.index(m["mdat"]) + 1 :]
    rows = []
    for index, length in enumerate(m.column("size")):
        tile = (TILE[1] if index else 10) * (scheme == "cbcs")  # too short for a block of cenc
        ranges = [(length - tile, tile)]
        if index == 1:
            ranges = [(clear, size), (length - clear - size + spare, 0)]
        pairs = b"".join(a.to_bytes(2) + b.to_bytes(4) for a, b in ranges)
        rows.append(bytes(8) + len(ranges).to_bytes(2) + pairs)
    m.add("traf", Saiz(sample_info_size=[len(row) for row in rows]), saio := Saio(offset=[0]))
    saio.offset = [len(bytes(m["moof"])) + len(bytes(m["mdat"]))]
    m["mdat"].data = bytes(m["mdat"].data) + b"".join(rows)
    return m


CASES = cases(
    ("av1-brand", AV1, lambda m: m.set("ftyp", compatible_brands=["iso6"])),
    ("av1-track", "avc/plain.mp4", lambda m: m.set("ftyp", major_brand="av01")),
    (
        "av1-structural-brand",
        AV1,
        lambda m: m.set("ftyp", major_brand="av01", compatible_brands=["av01"]),
    ),
    ("av1-entry-size", AV1, lambda m: m.set("av01", width=32)),
    ("av1-track-size", AV1, lambda m: m.set("tkhd", width=32 << 16)),
    ("av1-pasp", AV1, lambda m: second(m, av1.frame(render=(128, 48)))),
    ("av1-compressor-name", AV1, lambda m: m.set("av01", compressorname=bytes(32))),
    ("av1c-version", AV1, lambda m: m.set("av1C", version=2)),
    ("av1c-fields", AV1, lambda m: m.set("av1C", high_bitdepth=1)),
    ("av1c-obus", AV1, lambda m: m.set("av1C", config_obus=HDR + av1.sequence())),
    ("av1c-header-missing", "av1/plain.mp4", no_header_anywhere),
    ("av1-timing-info", AV1, lambda m: m.set("av1C", config_obus=av1.sequence(rate=25))),
    ("av1-colr-advised", AV1, lambda m: m.drop("colr")),
    ("av1-colr", AV1, lambda m: m.set("colr", matrix_coefficients=9)),
    ("av1-colr", AV1, lambda m: m.drop("colr").set("av1C", config_obus=b"")),
    ("av1-hdr-boxes", HDR_AV1, lambda m: m.drop("clli")),
    ("av1-hdr-values", HDR_AV1, lambda m: m.set("clli", max_content_light_level=1)),
    ("av1-static-metadata", HDR_AV1, lambda m: m.set("av1C", config_obus=b"")),
    ("av1-alternatives", AV1, two_switching_tracks),
    ("av1-cmaf-entries", AV1, second_entry),
    ("av1-sync", AV1, lambda m: m.flags(lambda n, flags: flags & ~NON_SYNC)),
    ("av1-sync", AV1, lambda m: m.data(0, lambda _: av1.frame(av1.KEY))),
    ("av1-no-frame", AV1, lambda m: second(m, HDR)),
    ("av1-tile-list", AV1, lambda m: put(m, av1.obu(8, b"\1"))),
    ("av1-needless-obus", AV1, lambda m: put(m, av1.DELIMITER)),
    ("av1-trailing-bits", AV1, lambda m: put(m, av1.obu(5, b"\1abcd\x80\0"))),
    (
        "av1-composition-offsets",
        AV1,
        lambda m: m.set("trun", sample_composition_time_offset=[0] * m["trun"].sample_count),
    ),
    ("av1-leading", AV1, lambda m: m.flags(lambda n, flags: flags | 3 << 26)),
    ("av1-intra-only", AV1, lambda m: second(m, av1.frame(2))),
    ("av1-group-advised", AV1, lambda m: second(m, av1.frame(av1.SWITCH))),
    ("av1-group-member", AV1, lambda m: m.group(SwitchFrame(), 1)),
    ("av1-group-member", AV1, lambda m: m.group(ForwardKeyFrame(fwd_distance=2), 1)),
    (
        "av1-metadata-parameter",
        HDR_AV1,
        lambda m: m.group(Metadata(), version=1, grouping_type_parameter=0x01000001),
    ),
    ("one-access-unit", AV1, lambda m: m.data(1, lambda data: data + av1.DELIMITER + data)),
    ("protection-boxes", AV1, lambda m: protect(m).drop("tenc")),
    ("subsamples-span", AV1, lambda m: protect(m, spare=1)),
    ("av1-scheme", AV1, lambda m: protect(m, scheme="cbcs", pattern=(2, 8))),
    ("av1-scheme-advised", AV1, protect),
    ("av1-protected-ranges", AV1, lambda m: protect(m, clear=1)),
    ("av1-protected-ranges", AV1, lambda m: protect(m, size=15)),
    ("av1-protected-tiles", AV1, lambda m: protect(m, 24, 5, "cbcs", (1, 9))),
    ("av1-protected-tiles", AV1, lambda m: protect(m, 23, 5, "cbcs", (1, 9))),
    ("av1-protected-tiles", AV1, lambda m: protect(m, 13, 16)),
)


@pytest.mark.parametrize(("rule", "name", "change"), CASES)
def test_rule(tmp_path_factory, rule, name, change):
    assert_breaks(tmp_path_factory, rule, name, change)


def test_right_protection_passes(tmp_path_factory):
    boxes = Mp4(output(tmp_path_factory, AV1))
    protect(boxes, *TILE, scheme="cbcs", pattern=(1, 9)).drop("mehd").drop("sidx").save()
    assert not found(boxes.path)
    assert "protected" in report(boxes.path)["notes"][0]


@pytest.mark.parametrize(
    ("before", "burst", "delay", "late"),
    [(0, 2, 0, 0), (0, 3, 0, 20), (0, 3, 1, 0), (40, 16, 0, 0), (40, 17, 0, 20)],
)
def test_the_decoder_model_judges_the_delay(tmp_path, before, burst, delay, late):
    """AV1 E.5. At level 2.0 a frame of this size takes 20 ms, and one is shown every 40 ms.

    Single frames let the decoder get ahead, but only as far as its ten buffers allow.
    """
    hidden = [av1.frame(shown=False, refresh=2 << n % 2) for n in range(burst - 1)]
    units = [av1.sequence((384, 288), delay=1) + av1.frame(av1.KEY), *[av1.frame()] * before]
    units.append(b"".join(hidden) + av1.frame())
    (tmp_path / "in.obu").write_bytes(av1.low_overhead(units))
    asyncio.run(packager.package(tmp_path / "in.obu", path := tmp_path / "out.mp4"))
    Mp4(path).set("av1C", initial_presentation_delay_minus_one=delay).save()
    errors = [each for each in report(path)["findings"] if each["severity"] == "error"]
    assert [each["id"] for each in errors] == ["av1-presentation-delay"] * bool(late)
    assert all(f" {late} ms late" in each["cases"][0]["message"] for each in errors)
