"""Reads the stored samples of LCEVC."""

from contextlib import suppress

from packager.bitstream import Buffer
from packager.codecs.lcevc import syntax
from packager.codecs.units import NalReader, NalTypes, Needs, Unit, numbered
from packager.errors import PackagerError


def lcevc_blocks(nal: Buffer) -> list[syntax.Block]:
    """Return the blocks before an LCEVC unit's picture data, or none if they cannot be read."""
    with suppress(PackagerError):
        if syntax.type_of(nal) in (syntax.NON_IDR, syntax.IDR):
            return syntax.read_blocks(nal)
    return []


class LcevcNeeds(Needs):
    """A configuration that travels in the samples opens every sync sample (13.3.2, 13.4.3)."""

    def __init__(self, configured: list[Unit], alone: bool) -> None:
        self._in_band: set[int] = set()

    def lacking(self, units: list[Unit], is_sync: bool) -> list[str]:
        own = {block.kind for unit in units for block in lcevc_blocks(unit.data)}
        self._in_band |= own
        names = {syntax.SEQUENCE: "sequence", syntax.GLOBAL: "global"}
        return [name for kind, name in names.items() if is_sync and kind in self._in_band - own]


class LcevcReader(NalReader):
    """Names the units as 23094-2 Table 17 does."""

    types = NalTypes(numbered({28: "NON_IDR IDR"}), lambda header: header >> 9 & 0x1F)
    needs = LcevcNeeds
