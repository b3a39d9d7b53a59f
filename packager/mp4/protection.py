"""How a stored sample is encrypted (ISO/IEC 23001-7 6, 7), as far as that is public."""

from typing import Final, NamedTuple

from packager.errors import BitstreamError
from packager.isobmff.bits import BitSource
from packager.isobmff.box import Box
from packager.isobmff.protection import Key, SampleEncryption, Schi, Schm, Seig, Sinf, Tenc
from packager.mp4.tracks import StoredSample
from packager.mp4.tree import child, children

SCHEMES: Final = ("cenc", "cens", "cbc1", "cbcs")


class Keying(NamedTuple):
    """The key of a protected sample, from its group or else from its track's defaults."""

    key: Key
    pattern: tuple[int, int]


def scheme_of(entry: Box) -> tuple[str, Tenc | None]:
    """Return the protection scheme of a sample entry, and its defaults."""
    found = [
        (schm.scheme_type if (schm := child(sinf, Schm)) else "", child(child(sinf, Schi), Tenc))
        for sinf in children(entry, Sinf)
    ]
    return min(found, key=lambda pair: pair[0] not in SCHEMES, default=("", None))


def source_of(sample: StoredSample, tenc: Tenc) -> Seig | Tenc:
    """Return what says whether a sample is protected, and how."""
    for group in sample.groups:
        if group.grouping_type == Seig.kind:
            if not isinstance(group.entry, Seig):
                raise BitstreamError("its seig group has no description")
            return group.entry
    return tenc


def keying_of(source: Seig | Tenc) -> Keying | None:
    """Return None for a sample that is clear, or that has several keys."""
    keys = source.keys if isinstance(source, Seig) else [source.key]
    several = isinstance(source, Seig) and source.multi_key_flag
    if not source.is_protected or several:
        return None
    return Keying(keys[0], (source.crypt_byte_block, source.skip_byte_block))


def row_of(sample: StoredSample, key: Key) -> SampleEncryption | None:
    """Return a sample's auxiliary information, if saiz and saio give it any."""
    for place in sample.auxiliary:
        if place.aux_info_type in (None, *SCHEMES):
            if not sample.file.holds(place.offset, place.size):
                raise BitstreamError("its auxiliary information is outside the file")
            size = key.per_sample_iv_size
            row = SampleEncryption(iv_size=size, has_subsamples=place.size > size)
            row.load(BitSource(sample.file.read(place.offset, place.size)), None)
            return row
    return None


def ranges_in(row: SampleEncryption | None) -> list[tuple[int, int]]:
    """Return the clear and protected sizes. A sample that is protected whole has none."""
    parts = row.subsamples if row else ()
    return [(part.bytes_of_clear_data, part.bytes_of_protected_data) for part in parts]
