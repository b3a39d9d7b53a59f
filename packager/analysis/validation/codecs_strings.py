"""Compares a manifest's codecs parameter with a sample entry (RFC 6381)."""

import re
from enum import IntEnum
from typing import Final

from packager.analysis.validation.rules.av1_entry import nclx, sequences
from packager.analysis.validation.subjects import Coded
from packager.codecs import load
from packager.codecs.audio.iamf_syntax import read_descriptors
from packager.codecs.hevc.entry import codecs_string
from packager.codecs.vp9.entry import parameters
from packager.errors import PackagerError
from packager.isobmff.ac4 import Dac4
from packager.isobmff.audio import DecoderSpecificInfo, Esds, Iacb
from packager.isobmff.avc import AvcC
from packager.isobmff.hevc import HvcC
from packager.isobmff.mpegh import MhaC, MhaP
from packager.isobmff.vp9 import VpcC
from packager.isobmff.vvc import VvcC


class Fit(IntEnum):
    """How well a string describes an entry."""

    WRONG = 0
    LOOSE = 1  # a decoder that takes the string can decode the track
    EXACT = 2


#: How well a string fits, and what it should be.
Verdict = tuple[Fit, str]

_HEVC: Final = re.compile(
    r"([ABC]?)(\d{1,2})\.([0-9A-F]{1,8})\.([LH])(\d{1,3})((?:\.[0-9A-F]{1,2}){0,6})"
)
_AV1_DEFAULTS: Final = ".0.110.01.01.01.0"
_VP9_DEFAULTS: Final = ".01.01.01.01.00"


def avc(coded: Coded, stated: str) -> Verdict:
    """RFC 6381 3.3: the profile, its constraints and the level."""
    record = coded.entry.find(AvcC)
    if record is None:
        return Fit.EXACT, stated
    true = bytes([record.profile_indication, record.profile_compatibility, record.level_indication])
    if not re.fullmatch("[0-9a-fA-F]{6}", stated):
        return Fit.WRONG, true.hex()
    own = bytes.fromhex(stated)
    ladder = (66, 77, 100, 110, 122, 244)
    above = true[0] in ladder and own[0] in ladder[ladder.index(true[0]) :]
    return Fit((own == true) + ((own[0] == true[0] or above) and own[2] >= true[2])), true.hex()


def hevc(coded: Coded, stated: str) -> Verdict:
    """14496-15 E.3."""
    record = coded.entry.find(HvcC)
    if record is None:
        return Fit.EXACT, stated
    true = codecs_string("", record)[1:]
    own, wanted = _hevc_fields(stated), _hevc_fields(true)
    if not own or not wanted:
        return Fit.WRONG, true
    covers = own[0] == wanted[0] or (own[0], wanted[0]) == ("2", "1")
    return Fit((own == wanted) + (covers and own[1] >= wanted[1])), true


def _hevc_fields(text: str) -> tuple[str, tuple[bool, int], int, bytes] | None:
    match = _HEVC.fullmatch(text.upper())
    if not match:
        return None
    flags = bytes(int(byte, 16) for byte in match[6].split(".")[1:]).rstrip(b"\0")
    level = (match[4] == "H", int(match[5]))
    return f"{match[1]}{int(match[2])}", level, int(match[3], 16), flags


def vvc(coded: Coded, stated: str) -> Verdict:
    """Only the profile, the tier and the level are compared. The other fields are optional."""
    record = coded.entry.find(VvcC)
    if record is None or record.stream is None:
        return Fit.EXACT, stated
    ptl = record.stream.native_ptl
    profile, tier, level = ptl.general_profile_idc, ptl.general_tier_flag, ptl.general_level_idc
    true = f"{profile}.{'LH'[tier]}{level}"
    own = re.fullmatch(r"(\d{1,3})\.([LH])(\d{1,3})(\.[CSO][0-9A-Z+]+)*", stated.upper())
    if not own or int(own[1]) != profile or (own[2] == "H") < tier or int(own[3]) < level:
        return Fit.WRONG, true
    return Fit.EXACT if (own[2] == "H", int(own[3])) == (tier, level) else Fit.LOOSE, true


def av1(coded: Coded, stated: str) -> Verdict:
    """AV1 binding 5."""
    for header in sequences(coded)[:1]:
        colr = nclx(coded.entry)
        colours = [tuple(header.colour)]
        if colr:
            points = (colr.colour_primaries, colr.transfer_characteristics)
            colours = [(*points, colr.matrix_coefficients, colr.full_range_flag)]
        elif header.colour[:3] == (2, 2, 2):
            colours.insert(0, (1, 1, 1, header.colour.full_range))
        start = f"{header.profile}.{header.level:02}{'MH'[header.tier]}.{header.bit_depth:02}"
        chroma = f"{header.subsampling_x}{header.subsampling_y}{header.chroma_sample_position}"
        full = [
            f"{start}.{header.monochrome:d}.{chroma}.{p:02}.{t:02}.{m:02}.{r:d}"
            for p, t, m, r in colours
        ]
        true = full[0].removesuffix(_AV1_DEFAULTS)
        if stated == true or stated in full[1:]:
            return Fit.EXACT, true
        return Fit.LOOSE if stated in (start, full[0]) else Fit.WRONG, true
    return Fit.EXACT, stated


def vp9(coded: Coded, stated: str) -> Verdict:
    """The VP binding. The last five fields are left out together, and then have defaults."""
    record = coded.entry.find(VpcC)
    if record is None or not record.version:
        return Fit.EXACT, stated
    true = parameters(record)
    if not re.fullmatch(r"\d\d(\.\d\d){2}((\.\d\d){5})?", stated):
        return Fit.WRONG, true
    own, wanted = (stated + _VP9_DEFAULTS).split(".")[:8], true.split(".")
    covers = (own[0], own[2]) == (wanted[0], wanted[2]) and own[1] >= wanted[1]
    return Fit((own == wanted) + covers), true


def mp4a(coded: Coded, stated: str) -> Verdict:
    """RFC 6381 3.3."""
    esds = coded.entry.find(Esds)
    config = esds.decoder_config if esds else None
    if config is None:
        return Fit.EXACT, stated
    true = f"{config.object_type_indication:02X}"
    same = {true} | ({"69", "6B", "40.34"} if true in ("69", "6B") else set())
    for info in config.descriptors if true == "40" else ():
        if isinstance(info, DecoderSpecificInfo) and len(info.data) > 1:
            first = int.from_bytes(info.data[:2])
            kind = first >> 11 if first >> 11 < 31 else 32 + (first >> 5 & 0x3F)
            true = f"40.{kind}"
            # SBR and parametric stereo may be signalled late, or only in the frames.
            same = {true} | ({"40.2", "40.5", "40.29"} if kind in (2, 5, 29) else set())
    known = stated.upper().replace(".0", ".") in same or (true == "40" and stated[:2] == true)
    return Fit.EXACT if known else Fit.WRONG, true


def ac4(coded: Coded, stated: str) -> Verdict:
    """ETSI TS 103 190-2 E.13. The string may be that of any presentation."""
    record = coded.entry.find(Dac4)
    if record is None or not record.presentations:
        return Fit.EXACT, stated
    true = [
        f"{record.bitstream_version:02X}.{each.presentation_version:02X}.{each.data[0] & 7:02X}"
        for each in record.presentations
        if each.data
    ]
    return (Fit.EXACT, stated) if not true or stated.upper() in true else (Fit.WRONG, true[0])


def mpegh(coded: Coded, stated: str) -> Verdict:
    """23008-3 21: the profile and level, or one that the stream is compatible with."""
    record, sets = coded.entry.find(MhaC), coded.entry.find(MhaP)
    if record is None:
        return Fit.EXACT, stated
    levels = [record.mpegh3da_profile_level_indication]
    true = [
        f"0x{level:02X}" for level in (*levels, *(sets.compatible_set_indication if sets else ()))
    ]
    return Fit.EXACT if stated.lower() in map(str.lower, true) else Fit.WRONG, true[0]


def iamf(coded: Coded, stated: str) -> Verdict:
    """IAMF 1.1, 6.4."""
    box = coded.entry.find(Iacb)
    try:
        true = read_descriptors(box.config_obus if box else b"").codecs.removeprefix("iamf.")
    except PackagerError:
        return Fit.EXACT, stated
    if stated == true:
        return Fit.EXACT, true
    return Fit.LOOSE if stated.lower() == true.lower() else Fit.WRONG, true


def _type_only(coded: Coded, stated: str) -> Verdict:
    return Fit.EXACT, ""


def best_fit(coded: Coded, strings: list[str]) -> Verdict:
    """Return how well the best of some strings describes an entry, and what it should be."""
    kind, codec, binding = coded.entry.format, coded.entry.codec, coded.entry.binding
    dolby_entries = codec.dolby_entries if codec else {}
    compare = _type_only
    if binding and binding.string_check and kind not in dolby_entries.values():
        compare = load(binding.string_check, __package__)
    other = binding.other_string if binding else ""
    # Dolby Vision may be named for a track whose entry is that of its base layer.
    dolby = any(box.kind in ("dvcC", "dvvC", "dvwC") for box in coded.entry.boxes)
    fits = [Fit.WRONG]
    for text in map(str.strip, strings):
        # A restricted track's string starts with resv and its scheme (RFC 6381 3.3).
        name, _, rest = (text[10:] if text.startswith("resv.") else text).partition(".")
        if (other and text.lower() == other) or (dolby and name == dolby_entries.get(kind)):
            fits.append(Fit.EXACT)
        elif name.lower() == kind.lower():
            fits.append(compare(coded, rest)[0])
    return max(fits), f"{kind}.{compare(coded, '')[1]}".rstrip(".")
