"""Layers, views and tiles"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Final

from packager.analysis.validation.bindings import AVC, HEVC, LAYERED_AVC, TILES, VVC
from packager.analysis.validation.rule import Breaches, shall, should
from packager.analysis.validation.rules.pictures import BAD_START
from packager.analysis.validation.subjects import Access, Coded, MovieTrack, StoredEntry, groups_of
from packager.codecs.avc.in_stream import EXTRACTOR, structure_header
from packager.codecs.avc.layer_slices import EXTENDED_HEADER, EXTENSIONS, Extension
from packager.codecs.avc.slices import IDR, PREFIX
from packager.codecs.avc.sps import SUBSET_SPS
from packager.codecs.hevc import nal_types as hevc
from packager.codecs.hevc.reader import hevc_layer
from packager.codecs.units import Unit
from packager.codecs.vvc import nal_types as vvc
from packager.isobmff.avc import AvcC
from packager.isobmff.layers import Linf
from packager.isobmff.movie import Tkhd
from packager.isobmff.mvc import Vwid
from packager.mp4.annotations import descriptions
from packager.mp4.tree import child

_ANY_AVC: Final = (*AVC, *LAYERED_AVC)
_ANY_HEVC: Final = (*HEVC, "hvc2", "hev2", "hvc3", "hev3", "lhv1", "lhe1")
_HEVC_AGGREGATOR: Final = 48
_HEVC_EXTRACTOR: Final = 49
_OF_A_PICTURE: Final = (hevc.VPS, hevc.SPS, hevc.PPS, hevc.END_OF_SEQUENCE, hevc.END_OF_BITSTREAM)
#: Table 13: the entries that the base of a tile track may have.
_TILE_BASES: Final = {"hvt1": ("hvc2", "hev2"), "lht1": ("lhv1", "lhe1")}
_UNJOINED: Final = "Players cannot join the tracks."
_UNKNOWN_LAYERS: Final = "Players cannot tell which layers to decode."


def _hevc_slices(access: Access) -> Iterator[Unit]:
    return (unit for unit in access.units if 0 <= unit.kind < hevc.VPS)


@shall("14496-15 6.5.1, 7.6.1, 9.5.1, 13.4.2", _UNJOINED)
def base_track(entry: StoredEntry) -> Breaches:
    """A track that adds to another names its base with `sbas`, and has the base's timescale."""
    track, tracks = entry.header.track, entry.header.movie.tracks
    adds = entry.format in LAYERED_AVC and "scal" in entry.references
    if (adds or entry.format in ("lvc1", "lhv1", "lhe1")) and "sbas" not in entry.references:
        yield "there is no sbas reference"
    for number in entry.references.get("sbas", ()):
        if number in tracks and tracks[number].timescale != track.timescale:
            yield f"the timescale is {track.timescale}, and its base has {tracks[number].timescale}"


@shall("14496-15 6.4.2, 7.5.2", "Decoders of the base layer may refuse the track.", AVC)
def avcc_base_only(entry: StoredEntry) -> Breaches:
    """Beside an svcC or an mvcC, the avcC holds no subset SPS."""
    record = entry.find(AvcC)
    for nal in record.sequence_parameter_sets if record and entry.layered else ():
        if nal and nal[0] & 0x1F == SUBSET_SPS:
            yield record, "it holds a subset SPS"


@should("14496-15 6.5.3, 7.6.3", "Players do not know of the layers, and may fail on them.", AVC)
def avc_layers_unannounced(access: Access) -> Breaches:
    """Without an svcC or an mvcC, samples hold only the base layer."""
    if not access.entry.layered and any(unit.kind in EXTENSIONS for unit in access.units):
        yield "it holds a slice of another layer or view, and the entry has only an avcC"


@shall("14496-15 6.2, 7.3", "Readers cannot tell the base layer's temporal level.", _ANY_AVC)
def avc_prefix(access: Access) -> Breaches:
    """In an SVC or MVC track, a prefix NAL unit comes directly before each base layer slice."""
    kinds = [0, *(unit.kind for unit in access.units)] if access.entry.layered else []
    if any(kind in (1, IDR) and before != PREFIX for before, kind in pairwise(kinds)):
        yield "a slice of the base layer does not follow a prefix NAL unit"


@shall("14496-15 6.5.5, 7.6.4", BAD_START, _ANY_AVC)
def avc_layers_sync(access: Access) -> Breaches:
    """In an SVC or MVC track, a sync sample has an IDR picture in every layer."""
    for unit in access.units if access.sample.is_sync and access.entry.layered else ():
        whole = unit.kind in EXTENSIONS and len(unit.data) >= EXTENDED_HEADER
        if whole and not Extension.of(unit.data).idr:
            yield "it is marked as sync, and a layer above the base has no IDR picture"
            return


@shall("14496-15 7.6.3.1", "Players cannot tell which views the track has.", _ANY_AVC)
def vwid_missing(entry: StoredEntry) -> Breaches:
    """An entry with an mvcC, an mvdC or an a3dC has exactly one vwid."""
    kinds = [box.kind for box in entry.boxes]
    if {"mvcC", "mvdC", "a3dC"}.intersection(kinds) and kinds.count("vwid") != 1:
        yield f"there are {kinds.count('vwid')} vwid boxes"


@shall("14496-15 7.6.1", "Players cannot find the texture that a depth belongs to.", LAYERED_AVC)
def depth_reference(entry: StoredEntry) -> Breaches:
    """A track with a depth view refers by `deps` to the texture view, if another track has that."""
    vwid = entry.find(Vwid)
    for view in vwid.views if vwid and "deps" not in entry.references else ():
        if view.depth_in_track and view.texture_in_stream and not view.texture_in_track:
            yield f"it has the depth of view {view.view_id}, and no deps reference"


@shall("14496-15 A.3.3", _UNJOINED, ("avc2", "avc4", *LAYERED_AVC))
def extractor_reference(access: Access) -> Breaches:
    """The track_ref_index of an extractor names a `scal` reference."""
    count = len(access.entry.references.get("scal", ()))
    for unit in access.units:
        index = int.from_bytes(unit.data[structure_header(unit.data, access.entry.box) :][:1])
        if unit.kind == EXTRACTOR and not 0 < index <= count:
            yield f"an extractor has the index {index}, and there are {count} scal references"


@shall("14496-15 9.6.2.1, 9.6.3", _UNKNOWN_LAYERS)
def lhevc_groups(coded: Coded) -> Breaches:
    """A layered HEVC track has `linf`, and has `oinf` or refers by `oref` to a track that does."""
    track, first = coded.entry.header.track, coded.first
    if first and any(box.kind == "lhvC" for box in coded.entry.boxes):
        kinds = {*track.group_descriptions, *descriptions(first.container)}
        if "linf" not in kinds:
            yield "there is no `linf` group"
        if "oinf" not in kinds and "oref" not in track.references:
            yield "there is neither an `oinf` group nor an `oref` reference"


@shall("14496-15 9.6.2.1, 11.4.10.1", _UNKNOWN_LAYERS)
def operating_points_repeated(header: MovieTrack) -> Breaches:
    """A track that refers to another for its `oinf` or `vopi` group has none of its own."""
    track = header.track
    for reference, group in (("oref", "oinf"), ("vref", "vopi"), ("vreg", "vopi")):
        others = set(track.references.get(reference, ())) - {track.track_id}
        if others and group in track.group_descriptions:
            yield f"it has a `{group}` group, and a {reference} reference to another track"


@shall("14496-15 4.15, 9.6.3, 11.4.9", _UNKNOWN_LAYERS, (*_ANY_HEVC, *VVC))
def layer_unlisted(access: Access) -> Breaches:
    """A sample's `linf` entry lists the layer of each of its slices."""
    for entry in groups_of(access.sample, Linf):
        if access.entry.format in VVC:
            own = {unit.data[0] & 0x3F for unit in access.units if 0 <= unit.kind < vvc.OPI}
        else:
            own = set(map(hevc_layer, _hevc_slices(access)))
        if unlisted := own - {layer.layer_id for layer in entry.layers}:
            yield f"it holds layer {min(unlisted)}, which its `linf` entry does not list"


@shall("14496-15 9.5.3.1.1", "Players do not know of the layers, and may fail on them.", HEVC)
def hevc_layers_unannounced(access: Access) -> Breaches:
    """Without an lhvC, samples hold only layer 0."""
    if not access.entry.layered and (layer := max(map(hevc_layer, access.units), default=0)):
        yield f"it holds layer {layer}, and the entry has no lhvC"


@shall("14496-15 9.5.5, 10.5.1", BAD_START, (*_ANY_HEVC, *TILES))
def lhevc_sync(access: Access) -> Breaches:
    """A sync sample has an IRAP picture in each layer and tile, or TSA in a track of sub-layers."""
    plain = access.entry.format in HEVC  # hevc-sync has its base layer
    for unit in _hevc_slices(access) if access.sample.is_sync else ():
        steps_up = not plain and unit.kind & ~1 == hevc.TSA_N
        if unit.kind < hevc.BLA_W_LP and not steps_up and (hevc_layer(unit) or not plain):
            yield f"it is marked as sync, and has a {unit.name} slice in layer {hevc_layer(unit)}"
            return


@shall("14496-15 10.5.1, 10.5.4, 10.5.5", _UNJOINED, TILES)
def tile_base(entry: StoredEntry) -> Breaches:
    """A tile track names its base with `tbas`. The base has `sabt`, and an entry of Table 13."""
    tracks = entry.header.movie.tracks
    if "tbas" not in entry.references:
        yield "there is no tbas reference"
    for base in (tracks[n] for n in entry.references.get("tbas", ()) if n in tracks):
        kinds = {StoredEntry(entry.header, box).format for box in base.entries}
        if wrong := kinds - set(_TILE_BASES.get(entry.format, kinds)):
            yield f"the base of an {entry.format} track has the entry {min(wrong)}"
        elif entry.format in _TILE_BASES and "sabt" not in base.references:
            yield f"its base, track {base.track_id}, has no sabt reference"


@shall("14496-15 10.5.2.1", "Players may crop or stretch the tile.", ("hvt1",))
def tile_entry(entry: StoredEntry) -> Breaches:
    """An hvt1 entry has no clap and no pasp."""
    for box in entry.boxes:
        if box.kind in ("clap", "pasp"):
            yield box, f"the entry has a {box.kind}"


@shall("14496-15 10.5.1, 10.5.4", "The joined stream does not decode.", (*_ANY_HEVC, *TILES))
def tile_units(access: Access) -> Breaches:
    """Slices are in tile tracks, units about the picture in the base, and extractors in neither."""
    banned: tuple[int, ...] = ()
    if access.entry.format in TILES:
        banned = (*_OF_A_PICTURE, _HEVC_EXTRACTOR)
    elif "sabt" in access.entry.references:
        banned = (*range(hevc.VPS), _HEVC_AGGREGATOR, _HEVC_EXTRACTOR)
    if found := {unit.name for unit in access.units if unit.kind in banned}:
        yield f"it holds {', '.join(sorted(found))} under {access.entry.format}"


@shall("14496-15 4.17", "The inset is hidden, or is shown as a video of its own.")
def supplementary_track(header: MovieTrack) -> Breaches:
    """A track with `supm` is video or pictures, in a layer in front of its main video."""
    track, tracks = header.track, header.movie.tracks
    if "supm" in track.references and track.handler not in ("vide", "pict"):
        yield f"its handler is {track.handler}"
    for number in track.references.get("supm", ()):
        own = child(track.trak, Tkhd)
        main = child(tracks[number].trak, Tkhd) if number in tracks else None
        if own and main and own.layer >= main.layer:
            yield own, f"its layer is {own.layer}, and that of track {number} is {main.layer}"
