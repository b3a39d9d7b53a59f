"""Recognising a raw VVC stream."""

import re
from typing import Final

from packager.codecs.base import Match
from packager.codecs.nal.probe import probe_units
from packager.codecs.vvc import nal_types as types
from packager.codecs.vvc.sps import Sps

#: A PPS, APS or picture header in layer 0. H.264 leaves that first byte unspecified, and to HEVC
#: these are slices in layers 16 to 19.
_TELLTALE: Final = re.compile(b"\0\0\1\0[\x81-\x9f]")


def probe(head: bytes) -> Match:
    """Judge the first bytes. Slices alone prove nothing: their headers are valid HEVC too."""
    match = probe_units(head, _classify)
    if match is Match.POSSIBLE:
        return Match.LIKELY if _TELLTALE.search(head) else Match.NO
    return match


def _classify(nal: memoryview) -> Match:
    if len(nal) < 2 or nal[0] > types.HIGHEST_LAYER or not nal[1] & 7:
        return Match.NO
    kind = types.kind_of(nal)
    if kind == types.SPS:
        Sps(bytes(nal))
        return Match.CERTAIN
    return Match.POSSIBLE if types.is_slice(kind) or types.OPI <= kind <= types.FILLER else Match.NO
