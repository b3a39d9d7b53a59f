"""Sample tables (14496-12 8.5 to 8.7)."""

from collections.abc import Sequence

from packager.isobmff.box import Box, Container, FullBox
from packager.isobmff.fields import array, children, column, count, uint, when, wide


class Stbl(Container, kind="stbl"):
    """Sample table."""


class Stsd(FullBox, kind="stsd"):
    """Sample descriptions."""

    entry_count: int = count(32, "children")
    children: Sequence[Box] = children()

    def least_version(self) -> int:
        # ISO's audio entry of version 1 needs it, to be told from QuickTime's (12.2.3.1).
        values = map(vars, self.children)
        return any(each.get("entry_version") == 1 and not each.get("quicktime") for each in values)


class Stts(FullBox, kind="stts"):
    """Decoding time to sample."""

    entry_count: int = count(32, "sample_count")
    sample_count: Sequence[int] = column("entry_count")
    sample_delta: Sequence[int] = column("entry_count")


class Ctts(FullBox, kind="ctts"):
    """Composition time to sample."""

    entry_count: int = count(32, "sample_count")
    sample_count: Sequence[int] = column("entry_count")
    sample_offset: Sequence[int] = column("entry_count", signed=lambda box: box.version)

    def least_version(self) -> int:
        return int(min(self.sample_offset, default=0) < 0)


class Cslg(FullBox, kind="cslg"):
    """Composition to decode."""

    composition_to_dts_shift: int = wide(signed=True)
    least_decode_to_display_delta: int = wide(signed=True)
    greatest_decode_to_display_delta: int = wide(signed=True)
    composition_start_time: int = wide(signed=True)
    composition_end_time: int = wide(signed=True)


class Stss(FullBox, kind="stss"):
    """Sync samples."""

    sample_number: Sequence[int] = array(uint(32), prefix=32)


class Sdtp(FullBox, kind="sdtp"):
    """Independent and disposable samples. Each byte is bits 27 to 20 of the sample's flags."""

    dependencies: Sequence[int] = array(uint(8))


class Stsc(FullBox, kind="stsc"):
    """Sample to chunk."""

    entry_count: int = count(32, "first_chunk")
    first_chunk: Sequence[int] = column("entry_count")
    samples_per_chunk: Sequence[int] = column("entry_count")
    sample_description_index: Sequence[int] = column("entry_count")


class Stsz(FullBox, kind="stsz"):
    """Sample sizes."""

    sample_size: int = uint(32)
    sample_count: int = count(32, "entry_size")
    entry_size: Sequence[int] = when(
        lambda box: not box.sample_size, array(uint(32), lambda box: box.sample_count)
    )


class Stco(FullBox, kind=("stco", "co64")):
    """Chunk offsets, of 32 or 64 bits."""

    chunk_offset: Sequence[int] = array(
        uint(lambda box: 64 if box.kind == "co64" else 32), prefix=32
    )
