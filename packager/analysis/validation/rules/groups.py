"""Sample groups, sub-samples and auxiliary information"""

from collections import Counter
from typing import Final

from packager.analysis.validation.bindings import NAL
from packager.analysis.validation.rule import Breaches, shall, should
from packager.analysis.validation.subjects import StoredTable, Timed
from packager.isobmff.fragments import Trun
from packager.isobmff.groups import Roll, Sap, Sbgp, Sgpd
from packager.isobmff.sample_info import Saio, Saiz
from packager.isobmff.tables import Stco
from packager.mp4.tree import children

_IGNORED: Final = "Players ignore the group, or refuse the fragment."
_NO_KEYS: Final = "Players cannot find the data, which for a protected track stops decryption."


@shall("14496-12 8.9.2, 8.9.4", _IGNORED)
def group_undescribed(timed: Timed) -> Breaches:
    """A group index names a description: the moov's from 1, and the fragment's from 0x10001."""
    for member in timed.sample.groups:
        if member.entry is None:
            yield f"no {member.grouping_type!r} description has the index {member.number:#x}"


@shall("14496-12 8.9.2.3, 8.9.4", _IGNORED)
def sbgp_count(table: StoredTable) -> Breaches:
    """An sbgp covers no more samples than there are, and in a traf exactly all."""
    for sbgp in children(table.box, Sbgp):
        count = sum(sbgp.sample_count)
        if count > table.samples or (count < table.samples and table.box.kind == "traf"):
            yield sbgp, f"{sbgp.grouping_type!r} covers {count} of {table.samples} samples"


@shall("14496-12 8.9.2.1, 8.9.3.1", "Players differ in which of the boxes they obey.")
def group_repeated(table: StoredTable) -> Breaches:
    """There is one sgpd for each type, and one sbgp for each type and parameter."""
    keys = [("sgpd", box.grouping_type, 0) for box in children(table.box, Sgpd)]
    keys += [
        ("sbgp", box.grouping_type, box.grouping_type_parameter if box.version else -1)
        for box in children(table.box, Sbgp)
    ]
    for (kind, grouping, _), count in Counter(keys).items():
        if count > 1:
            yield f"there are {count} {kind} boxes for {grouping!r}"


@should("14496-12 8.9.3.3", "Players that do not know the type cannot read past its entries.")
def sgpd_version(sgpd: Sgpd) -> Breaches:
    """An sgpd does not have version 0, which is deprecated."""
    if not sgpd.version:
        yield f"{sgpd.grouping_type!r} has version 0"


@shall("14496-12 10.1.3, 10.6.3", "Players start decoding at the wrong sample.")
def group_value(sgpd: Sgpd) -> Breaches:
    """A roll_distance is not 0, and a SAP type is from 1 to 6."""
    for entry in sgpd.entries:
        if isinstance(entry, Roll) and not entry.roll_distance:
            yield "roll_distance is 0"
        elif isinstance(entry, Sap) and not 1 <= entry.sap_type <= 6:
            yield f"SAP_type is {entry.sap_type}"


@shall("14496-15 4.7", "Players start decoding at the wrong sample.", NAL)
def roll_negative(table: StoredTable) -> Breaches:
    """The roll_distance of NAL video is positive."""
    for sgpd in children(table.box, Sgpd):
        for entry in sgpd.entries if sgpd.grouping_type == "roll" else ():
            if isinstance(entry, Roll) and entry.roll_distance < 0:
                yield sgpd, f"roll_distance is {entry.roll_distance}"


@shall("14496-15 4.7, 4.13.1", "Players ignore the group.", NAL)
def sbgp_version(table: StoredTable) -> Breaches:
    """`rap ` and `roll` use version 0 of sbgp, outside MVC and VVC, and `nalm` uses version 1."""
    boxes = {box.kind for entry in table.entries for box in getattr(entry, "children", ())}
    plain = (
        ()
        if boxes & {"mvcC", "mvdC", "a3dC"}
        else ("rap ",)
        if "vvcC" in boxes
        else ("rap ", "roll")
    )
    for sbgp in children(table.box, Sbgp):
        if sbgp.grouping_type in (plain if sbgp.version else ("nalm",)):
            yield sbgp, f"{sbgp.grouping_type!r} has version {sbgp.version}"


@shall("14496-12 8.7.7; 14496-15 5.4.9", "Players cut the sample in the wrong places.", NAL)
def subsample_sizes(timed: Timed) -> Breaches:
    """Sub-samples fit inside their sample."""
    for division in timed.sample.subsamples:
        if (total := sum(part.subsample_size for part in division.parts)) > timed.sample.size:
            yield f"its sub-samples have {total} bytes, and it has {timed.sample.size}"


@shall("14496-12 8.7.8, 8.7.9", _NO_KEYS)
def auxiliary_pair(table: StoredTable) -> Breaches:
    """Each saiz has its saio, with one offset or one for each run or chunk."""
    sizes, offsets = children(table.box, Saiz), children(table.box, Saio)
    if len(sizes) != len(offsets):
        yield f"there are {len(sizes)} saiz and {len(offsets)} saio boxes"
    chunks = sum(len(box.chunk_offset) for box in children(table.box, Stco))
    runs = chunks + len(children(table.box, Trun))
    for saio in offsets:
        if len(saio.offset) not in (1, runs):
            yield saio, f"it has {len(saio.offset)} offsets for {runs} runs or chunks"
    for saiz in sizes:
        if saiz.sample_count > table.samples:
            yield saiz, f"it covers {saiz.sample_count} of {table.samples} samples"


@shall("14496-12 8.7.9, 8.8.14", _NO_KEYS)
def auxiliary_outside(timed: Timed) -> Breaches:
    """A sample's auxiliary information lies inside its file or segment."""
    for place in timed.sample.auxiliary:
        if not timed.sample.file.holds(place.offset, place.size):
            yield f"its {place.size} bytes of information at byte {place.offset} are not there"
