"""Layouts with conditions in them. The bytes follow the syntax in the standards, not our writer."""

import pytest

from packager.analysis.describe import describe_box
from packager.isobmff.reader import read_boxes, walk
from tests.support.mp4 import box

V1 = 1 << 24
KID = "11" * 16
PTL = "01 02 33 80"  # one constraint byte, profile 1, level 51


def group(kind, *parts):
    body = box(kind, *parts)[8:]
    return box("sgpd", V1, kind.encode(), len(body), 1, body)


def in_audio(child):
    return box("stsd", 0, 1, box("mp4a", bytes(16), "0002", bytes(10), child))


#: A clause, bytes, and the last value of some fields anywhere in them.
CASES = [
    (
        "12 8.3.4",
        box("trgr", box("ster", 0, 7, 1 << 31)),
        {"track_group_id": 7, "left_view_flag": 1},
    ),
    ("12 8.7.9", box("saio", V1 | 1, b"cenc", 5, 1, 1, 2), {"offset": [(1 << 32) + 2]}),
    ("12 8.8.13", box("leva", 0, "02", 1, "00", b"tele", 1, "84", 9), {"sub_track_id": 9}),
    ("12 8.8.16", box("assp", V1, 1, 3, -4), {"min_initial_alt_startup_offset": -4}),
    (
        "12 8.11.3",
        box("iloc", V1, "4401 0001 0007 0001 0000 0001 05", 10, 20),
        {"item_id": 7, "construction_method": 1, "item_reference_index": 5, "extent_length": 20},
    ),
    (
        "12 8.11.6",
        box("infe", V1, "0001 0000", b"n\0t\0e\0fdel", b"l\0m\0", 0, 5, 0, 6, "01", 9),
        {"content_encoding": "e", "transfer_length": 6, "group_id": [9]},
    ),
    ("12 8.11.6", box("infe", 3 << 24, 70000, "0000", b"uri n\0u\0"), {"item_uri_type": "u"}),
    ("12 8.11.12", box("iref", V1, box("cdsc", 1, "0001", 70000)), {"to_item_id": [70000]}),
    (
        "12 8.12",
        box("stsd", 0, 1, box("encm", 0, 1, b"\0text/plain\0", box("sinf", box("frma", b"mett")))),
        {"data_format": "mett"},
    ),
    (
        "12 8.13.3",
        box("fpar", 0, "0001 0578 0001 0002 0003 0004 0005", b"x\0", "0001 0006", 7),
        {"packet_payload_size": 1400, "scheme_specific_info": "x", "block_size": 7},
    ),
    ("12 8.13.5", box("segr", "0001 01", 4, "0001", 5), {"group_id": [4], "hint_track_id": [5]}),
    ("12 8.16.4", box("ssix", 0, 1, 1, "02 000100"), {"level": 2, "range_size": 256}),
    ("12 9.1.5", box("hinf", box("payt", 96, "02", b"ab")), {"rtpmap_string": "ab"}),
    ("12 9.2.4", box("fdpa", "20 0009 0001 c0 010203 0000"), {"content": "010203"}),
    ("12 10.2", group("rash", "0001 0032", 9, 8, "07"), {"target_rate_share": 50}),
    ("12 10.3", group("alst", "0001 0002", 3, "0004 0005"), {"num_total_samples": 5}),
    ("12 12.2.4", in_audio(box("chnl", 0, "03 00 01 7e ffe2 05 04")), {"azimuth": -30}),
    ("12 12.2.4", in_audio(box("chnl", V1, "10 06 06 01", 0, 8)), {"omitted_channels_map": 8}),
    ("12 12.2.5", in_audio(box("dmix", 0, "01 01 05 34")), {"bs_downmix_coefficient": [3, 4]}),
    (
        "12 12.2.7",
        box("tlou", 0, "0042 fff001 23 01 01 80 23"),
        {"downmix_id": 1, "drc_set_id": 2, "bs_sample_peak_level": -1, "method_value": 128},
    ),
    ("15 4.13", group("nalm", "03 0001 0002 0009"), {"nalu_start_number": 2, "group_id": 9}),
    (
        "15 4.14",
        group("trif", "0001 a4 0010 0020 0040 0080 0001 0003"),
        {"vertical_offset": 32, "region_height": 128, "dependency_rect_region_group_id": [3]},
    ),
    ("15 5.4.7", group("avss", "0001 02 80", 50, "01 01 00 0007"), {"sub_sequence_identifier": 7}),
    ("15 7.5.2", box("mvcC", "01 76 00 1e ff 01 0001 6f 00"), {"sequence_parameter_sets": ["6f"]}),
    ("GPAC", box("mvcC", "01 76 00 1e 7f e1 0001 6f 00"), {"sequence_parameter_sets": ["6f"]}),
    ("15 7.6.3", box("vwid", 0, "03 0001 0002 0001 c001 0005"), {"view_id": 2, "ref_view_id": 5}),
    ("15 7.7.3", box("mvcg", 0, 1, "0001 00 03 0004 0002"), {"view_id": 4, "view_count": 2}),
    ("15 B", group("scif", "01 01 80 00", box("ldep", "0001 0004")), {"dependency_tier_id": [4]}),
    (
        "15 11.2.4",
        box("vvcC", 0, "ff 0031 5f", PTL, "80 30 00 0780 0438 0000 02 8d 0001 aa 8f 0001 0001 bb"),
        {"num_sublayers": 3, "sublayer_level_idc": [48], "max_picture_width": 1920},
    ),
    (
        "15 11.4.10",
        group("vopi", "00 00", PTL, "00 c001 00 0082 06 0001 0010 0a 0780 0438"),
        {"ols_idx": 1, "layer_id": 1, "bit_depth_minus8": 2, "max_picture_height": 1080},
    ),
    ("15 11.4.16", group("spid", "9001 0005 0001 0002"), {"subpic_id": 5, "group_id": 2}),
    ("15 11.4.17", group("spor", "8001 0002 3010 45"), {"subpic_id_bit_pos": 16, "pps_id": 5}),
    (
        "15 11.5.1",
        box("grpl", box("amgl", 0, 1, 2, 3, 4, "c0 33 0001 0000 0002")),
        {"level_idc": 51, "num_active_tracks": [2]},
    ),
    ("7 8.2", box("tenc", V1, "00 19 01 00", KID, "02 abcd"), {"constant_iv": "abcd"}),
    ("7 6", group("seig", "00 00 01 08", KID), {"per_sample_iv_size": 8, "kid": KID}),
    ("7 8.1", box("pssh", V1, KID, 1, KID, 1, "ff"), {"kids": [KID], "data": "ff"}),
    ("DASH", box("emsg", 0, b"u\0v\0", 1, 2, 3, 4, "ff"), {"value": "v", "presentation_time": 2}),
    ("DASH", box("emsg", V1, 1, 0, 2, 3, 4, b"u\0v\0"), {"value": "v", "id": 4}),
]


def _flatten(value):
    if isinstance(value, dict):
        for name, item in value.items():
            yield name, item
            yield from _flatten(item)
    elif isinstance(value, list):
        for item in value:
            yield from _flatten(item)


@pytest.mark.parametrize(("clause", "data", "expected"), CASES, ids=[case[0] for case in CASES])
def test_layout(clause, data, expected):
    (top,) = read_boxes(data, strict=True)
    found = dict(_flatten(describe_box(top)))
    assert {name: found.get(name) for name in expected} == expected
    assert "trailing_bytes" not in found
    assert not any(box.trailing for box in walk([top]))
    assert bytes(top) == data
