"""What a decoder must have had since the last sync sample, besides its SPS and PPS."""

from contextlib import suppress

from packager.analysis.units import Unit
from packager.bitstream import Buffer
from packager.codecs.lcevc import syntax as lcevc
from packager.codecs.vvc import nal_types as vvc
from packager.codecs.vvc.header_size import SliceHeaders
from packager.errors import PackagerError


class Needs:
    """Follows the samples of one entry. `alone` is False if other tracks hold part of them."""

    def __init__(self, configured: list[Unit], alone: bool) -> None:
        pass

    def lacking(self, units: list[Unit], is_sync: bool) -> list[str]:
        """Take the next sample, and name what it needs and does not have."""
        return []


class VvcNeeds(Needs):
    """Adaptation parameter sets (14496-15 11.3.5), each known by the byte that begins it."""

    def __init__(self, configured: list[Unit], alone: bool) -> None:
        self._alone = alone
        self._headers = SliceHeaders(())
        self._held: set[int] | None = set()
        self.lacking(configured, False)
        self._configured, self._held = frozenset(self._held), None

    def lacking(self, units: list[Unit], is_sync: bool) -> list[str]:
        if is_sync:
            self._held = set(self._configured)
        held, absent = self._held, set()
        for unit in units if self._alone else ():
            used: list[int] = []
            with suppress(PackagerError):  # the parser reports it
                used = self._headers.adaptation(unit.data)
            if held is not None:
                absent |= set(used) - held
                if unit.kind in (vvc.PREFIX_APS, vvc.SUFFIX_APS):
                    held.update(unit.data[2:3])
        return [f"APS {key & 0x1F} of type {key >> 5}" for key in sorted(absent)]


def lcevc_blocks(nal: Buffer) -> list[lcevc.Block]:
    """Return the blocks before an LCEVC unit's picture data, or none if they cannot be read."""
    with suppress(PackagerError):
        if lcevc.type_of(nal) in (lcevc.NON_IDR, lcevc.IDR):
            return lcevc.read_blocks(nal)
    return []


class LcevcNeeds(Needs):
    """A configuration that travels in the samples opens every sync sample (13.3.2, 13.4.3)."""

    def __init__(self, configured: list[Unit], alone: bool) -> None:
        self._in_band: set[int] = set()

    def lacking(self, units: list[Unit], is_sync: bool) -> list[str]:
        own = {block.kind for unit in units for block in lcevc_blocks(unit.data)}
        self._in_band |= own
        names = {lcevc.SEQUENCE: "sequence", lcevc.GLOBAL: "global"}
        return [name for kind, name in names.items() if is_sync and kind in self._in_band - own]
