"""The sample entry types that rules are about."""

from typing import Final

from packager.codecs import CODECS

_ENTRIES: Final = {b.record: b.entries for codec in CODECS for b in codec.bindings}

AVC: Final = _ENTRIES["avcC"]
HEVC: Final = _ENTRIES["hvcC"]
VVC: Final = _ENTRIES["vvcC"]
AV1: Final = _ENTRIES["av1C"]
VP9: Final = _ENTRIES["vpcC"]
LAYERED_AVC: Final = tuple(e for r in ("svcC", "mvcC", "mvdC", "a3dC") for e in _ENTRIES[r])
TILES: Final = ("hvt1", "hvt3", "lht1")
NAL: Final = tuple(e for codec in CODECS if codec.nal_framing for e in codec.bindings[0].entries)
#: Entries whose samples hold no parameter sets.
OUT_OF_BAND: Final = ("avc1", "avc2", "dva1", "hvc1", "dvh1", "vvc1")
#: The records of layers above the base.
LAYER_RECORDS: Final = tuple(b.record for codec in CODECS for b in codec.bindings if b.layered)
