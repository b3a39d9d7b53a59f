"""Items, fonts and file delivery"""

from collections import Counter
from contextlib import suppress
from typing import Final

from packager.analysis.validation.rule import Breaches, shall
from packager.analysis.validation.subjects import MovieTrack
from packager.errors import InputError
from packager.isobmff.box import Box
from packager.isobmff.delivery import Fiin, Fpar, Paen
from packager.isobmff.items import Ipco, Ipma, Iprp, Meta
from packager.isobmff.movie import Hdlr
from packager.mp4.items import ItemTable
from packager.mp4.tree import child, children

#: The record that each type of coded image needs.
_RECORDS: Final = {"av01": "av1C", "hvc1": "hvcC", "avc1": "avcC", "vvc1": "vvcC"}


@shall("14496-12 8.11.1, 8.11.4, 8.11.6, 8.11.12", "Readers take the wrong item, or none.")
def item_ids(table: ItemTable) -> Breaches:
    """A meta box has a handler, its items have IDs of their own, and all that it names exist."""
    if child(table.meta, Hdlr) is None:
        yield "there is no hdlr box"
    counts = Counter(info.item_id for info in table.infos)
    yield from (f"{count} items have the ID {n}" for n, count in counts.items() if count > 1)
    named = [("pitm", table.primary)] if table.primary is not None else []
    named += [(b.kind, n) for b in table.references for n in (b.from_item_id, *b.to_item_id)]
    for kind, number in named:
        if number not in counts and number not in table.locations:
            yield f"{kind} names item {number}, which does not exist"


@shall("14496-12 8.11.3", "The item cannot be read.")
def item_location(table: ItemTable) -> Breaches:
    """The extents of an item lie inside the file, the idat or the item that holds them."""
    for number in table.locations:
        try:
            if not table.is_external(number):
                table.extents(number)
        except InputError as error:
            yield str(error)


@shall("23008-12 6.5.3, 9.3; AVIF 2.2.1", "Viewers refuse the image.")
def item_properties(table: ItemTable) -> Breaches:
    """An item's properties exist, and a coded image has its size and its configuration."""
    iprp = child(table.meta, Iprp)
    kinds = ["", *(box.kind for box in children(child(iprp, Ipco), Box))]
    found: dict[int, set[str]] = {}
    for row in (row for ipma in children(iprp, Ipma) for row in ipma.entries):
        for index in (each.property_index for each in row.associations):
            if index < len(kinds):
                found.setdefault(row.item_id, set()).add(kinds[index])
            else:
                yield f"item {row.item_id} has property {index}, of {len(kinds) - 1}"
    for info in table.infos:
        for kind in ("ispe", _RECORDS[info.item_type]) if info.item_type in _RECORDS else ():
            if kind not in found.get(info.item_id, ()):
                yield info, f"image {info.item_id} has no {kind} property"


@shall("14496-12 8.13.2, 8.13.3", "A server sends other bytes than those of the file.")
def file_partition(table: ItemTable) -> Breaches:
    """Each partition entry has an item, which source blocks of the no-code scheme cover exactly."""
    fiin = child(table.meta, Fiin)
    entries, ids = children(fiin, Paen), {info.item_id for info in table.infos}
    if fiin and fiin.entry_count != len(entries):
        yield fiin, f"entry_count is {fiin.entry_count}, and there are {len(entries)} paen boxes"
    for entry in entries:
        fpar = child(entry, Fpar)
        if fpar is None or fpar.item_id not in ids:
            yield entry, "it has no fpar box that names an item"
        elif not fpar.fec_encoding_id:
            with suppress(InputError):  # which is the matter of another rule
                size = sum(size for _, size in table.runs(fpar.item_id))
                stated = sum(row.block_count * row.block_size for row in fpar.entries)
                if stated != size:
                    yield (
                        fpar,
                        f"its blocks have {stated} bytes, and item {fpar.item_id} has {size}",
                    )


@shall("14496-12 8.3.3.3, 12.7", "Subtitles are shown in another font.")
def font_reference(header: MovieTrack) -> Breaches:
    """A reference of type font leads to a track with the handler fdsm."""
    for number in header.track.references.get("font", ()):
        other = header.movie.tracks.get(number)
        if other and other.handler != "fdsm" and not child(other.trak, Meta):
            yield f"track {number} has the handler {other.handler}, and no fonts"
