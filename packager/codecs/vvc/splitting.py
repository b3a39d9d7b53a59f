"""One VVC stream as several tracks: subpictures, a non-VCL track, or layers."""

from dataclasses import replace
from struct import Struct
from typing import Final

from packager.bitstream import BitReader, Buffer
from packager.codecs.base import Splitter
from packager.codecs.nal.picture import Picture
from packager.codecs.video import visual_entry
from packager.codecs.vvc import entry
from packager.codecs.vvc import nal_types as types
from packager.codecs.vvc.layers import PointsGroup, Stack
from packager.codecs.vvc.nal_types import SUFFIXES, is_slice, kind_of
from packager.codecs.vvc.sequences import Active
from packager.codecs.vvc.sps import Subpicture
from packager.codecs.vvc.syntax import Region
from packager.errors import UnsupportedError
from packager.isobmff.entries import VisualSampleEntry
from packager.isobmff.layers import Linf
from packager.isobmff.tiles import Trif
from packager.isobmff.vvc import VvcC, VvcNalArray, VvnC
from packager.isobmff.vvc_groups import FirstSubpicture, Spid, Spor, Sulm
from packager.media import NON_SYNC, Description, Group, Property, Sample, VideoFormat

_LENGTH: Final = Struct(">I").pack
_SRD: Final = "urn:mpeg:dash:srd:2014"
_NON_VCL: Final = "parameters"


class VvcSplitter(Splitter):
    """What the ways of dividing a stream share."""

    def __init__(self) -> None:
        self._whole: Description | None = None
        self._descriptions: dict[str, Description] = {}

    def prepare(self, picture: Picture, active: Active) -> None:
        """Refuse an access unit that cannot be divided, or add the groups that say how to."""
        raise NotImplementedError

    def describe(self, sample: Sample) -> dict[str, Description]:
        """Return the description of each track."""
        raise NotImplementedError

    def divide(self, sample: Sample, first: bool) -> dict[str, Sample]:
        """Return each track's share. All must have one of the `first` sample of a fragment."""
        raise NotImplementedError

    def split(self, samples: list[Sample]) -> dict[str, list[Sample]]:
        shares: dict[str, list[Sample]] = {}
        for sample in samples:
            if sample.description is not self._whole:
                self._whole, self._descriptions = sample.description, self.describe(sample)
            for key, share in self.divide(sample, sample is samples[0]).items():
                shares.setdefault(key, []).append(share)
        return shares

    def _share(
        self, sample: Sample, key: str, units: list[Buffer], groups: tuple[Group, ...]
    ) -> Sample:
        parts = [part for nal in units for part in (_LENGTH(len(nal)), nal)]
        share = sample.share(self._descriptions[key], parts)
        share.groups = groups
        if not share.description.playable:  # 11.3.2.1: it has no composition offsets
            share.pts, share.hidden = share.dts, False
        return share


def _helper(whole: Description, kind: str, name: str, video: VideoFormat) -> Description:
    """Describe a track that holds only part of each picture (11.3.2, 11.3.3)."""
    sample_entry = visual_entry(kind, name, video, [])
    sample_entry.children = [VvnC()]
    return Description(
        kind="video",
        codec=whole.codec,
        codecs=kind,
        entry=sample_entry,
        generation=whole.generation,
        video=video,
        frame_rate=whole.frame_rate,
        playable=False,
    )


def _refuse_layers(picture: Picture, how: str) -> None:
    if isinstance(picture.sps, Stack) and len(picture.sps.layers) > 1:
        raise UnsupportedError(
            f"a VVC stream with several layers cannot be split by {how}; use --split layers"
        )


class _Layout(Group):
    """The `spor` entry of a merge base track, with the groups of its subpicture tracks."""

    def __init__(self, active: Active) -> None:
        super().__init__(Spor())  # in the order of the track references, with the ids as they are
        sps = active.sps
        self.active = active
        self.regions = [sps.region(subpicture) for subpicture in sps.subpictures]
        self.keys = [f"subpicture{n + 1}" for n in range(len(self.regions))]
        numbers = range(1, len(self.regions) + 1)
        places = tuple(map(_place, numbers, sps.subpictures, self.regions))
        self.map = Group(
            Sulm(group_id_info_4cc="trif", entry_count_minus1=len(places) - 1, group_id=numbers),
            after=places,
        )
        self.own = [
            (place, Group(Spid(rect_region_flag=1, first=FirstSubpicture(subpic_id=i, group_id=n))))
            for n, place, i in zip(numbers, places, active.ids, strict=True)
        ]


def _place(number: int, subpicture: Subpicture, region: Region) -> Group:
    return Group(
        Trif(
            group_id=number,
            independent_idc=int(subpicture.independent),
            filtering_disabled=int(not subpicture.filtered),
            horizontal_offset=region.x,
            vertical_offset=region.y,
            region_width=region.width,
            region_height=region.height,
        )
    )


class SubpictureSplitter(VvcSplitter):
    """A vvs1 track for each subpicture, and a merge base track for all else (11.1.5.2)."""

    def __init__(self) -> None:
        super().__init__()
        self._layout: _Layout | None = None

    def prepare(self, picture: Picture, active: Active) -> None:
        _refuse_layers(picture, "subpictures")
        layout = self._layout
        if layout is None or (layout.active.sps, layout.active.ids) != (active.sps, active.ids):
            self._layout = _Layout(active)
            if layout is not None and layout.regions != self._layout.regions:
                raise UnsupportedError(
                    f"the subpictures change their layout at byte {picture.offset}, but a "
                    "subpicture track has one sample entry; package the stream without --split"
                )
            layout = self._layout
            if len(layout.regions) < 2:
                raise UnsupportedError(
                    "the VVC stream has no subpictures, so --split tiles has nothing to divide; "
                    "tiles and slices alone are predicted from each other"
                )
        picture.groups += (layout,)

    def describe(self, sample: Sample) -> dict[str, Description]:
        whole = sample.description
        layout = next(group for group in sample.groups if isinstance(group, _Layout))
        keys, window = tuple(layout.keys), layout.active.sps.window
        assert whole.video is not None
        size = whole.video.width, whole.video.height

        def relation(element: str, *place: int) -> Property:
            return Property(element, _SRD, ",".join(map(str, (1, *place, *size))))

        properties = (*whole.properties, relation("SupplementalProperty", 0, 0, *size))
        tracks = {
            "": replace(whole, references=(("subp", keys),), needs=keys, properties=properties)
        }
        lines = size[1] // window.height  # a frame has two for each line of a field
        for key, region in zip(keys, layout.regions, strict=True):
            x, y, width, height = region.within(window)
            video = whole.video._replace(width=width, height=height * lines)
            place = relation("EssentialProperty", x, y * lines, video.width, video.height)
            tracks[key] = replace(
                _helper(whole, "vvs1", entry.COMPRESSOR, video), properties=(place,)
            )
        return tracks

    def divide(self, sample: Sample, first: bool) -> dict[str, Sample]:
        layout = next(group for group in sample.groups if isinstance(group, _Layout))
        common = tuple(group for group in sample.groups if group is not layout)
        active = layout.active
        rest: list[Buffer] = []
        slices: list[list[Buffer]] = [[] for _ in layout.keys]
        for nal in sample.parts[1::2]:
            if is_slice(kind_of(nal)):
                # With several slices in a picture, the flag before sh_subpic_id is 0.
                identifier = BitReader(nal, 2, True).u(
                    1 + active.sps.subpicture_id_bits, "sh_subpic_id"
                )
                slices[active.indexes.get(identifier, 0)].append(nal)
            else:
                rest.append(nal)
        rest.sort(key=lambda nal: kind_of(nal) in SUFFIXES)  # 11.6.3: slices go before the first
        shares = {"": self._share(sample, "", rest, (*common, layout, layout.map))}
        common = tuple(group for group in common if group.entry.kind not in ("vopi", "linf"))
        for key, units, own in zip(layout.keys, slices, layout.own, strict=True):
            shares[key] = self._share(sample, key, units, common + own)
        return shares


class NonVclSplitter(VvcSplitter):
    """A vvcN track for the parameter sets that are not in the sample entry (11.3.3)."""

    def prepare(self, picture: Picture, active: Active) -> None:
        _refuse_layers(picture, "parameter-sets")

    def describe(self, sample: Sample) -> dict[str, Description]:
        whole = sample.description
        assert whole.video is not None
        return {
            "": replace(whole, references=(("vvcN", (_NON_VCL,)),), needs=(_NON_VCL,)),
            _NON_VCL: _helper(whole, "vvcN", "VVC non-VCL", whole.video),
        }

    def divide(self, sample: Sample, first: bool) -> dict[str, Sample]:
        kept: list[Buffer] = []
        moved: list[Buffer] = []
        for nal in sample.parts[1::2]:
            kind = kind_of(nal)
            movable = types.OPI <= kind <= types.SUFFIX_APS or kind == types.DELIMITER
            (moved if movable else kept).append(nal)
        if not moved and (first or sample.sap):
            moved = [_delimiter(kept)]  # a sample cannot be empty (11.2.2)
        shares = {"": self._share(sample, "", kept, sample.groups)}
        if moved:
            moved.sort(key=lambda nal: kind_of(nal) in SUFFIXES)
            shares[_NON_VCL] = self._share(sample, _NON_VCL, moved, ())
            shares[_NON_VCL].flags &= NON_SYNC
        return shares


def _delimiter(units: list[Buffer]) -> bytes:
    """Return an access unit delimiter that allows every type of slice (7.3.2.10)."""
    nal = next(n for n in units if is_slice(kind_of(n)) or kind_of(n) == types.PICTURE_HEADER)
    random_access = nal[2] << is_slice(kind_of(nal)) & 0x80  # ph_gdr_or_irap_pic_flag
    return types.header(types.DELIMITER, nal[0], (nal[1] & 7) - 1) + bytes([random_access | 0x28])


class LayerSplitter(VvcSplitter):
    """A track for each layer. That of the lowest has the VPS and `vopi` (11.1.4, 11.4.10)."""

    def __init__(self) -> None:
        super().__init__()
        self._layers: tuple[int, ...] = ()
        self._stack: Stack | None = None
        self._listings: dict[int, Group] = {}

    def prepare(self, picture: Picture, active: Active) -> None:
        layers = tuple(picture.sps.layers) if isinstance(picture.sps, Stack) else ()
        if self._layers and layers != self._layers:
            raise UnsupportedError(
                f"the layers of the VVC stream change at byte {picture.offset}, so they cannot "
                "each have a track; package it without --split"
            )
        if picture.role:
            self._layers = layers
            if len(layers) < 2:
                raise UnsupportedError(
                    "the VVC stream has one layer, so --split layers has nothing to divide"
                )

    def describe(self, sample: Sample) -> dict[str, Description]:
        stack = _stack(sample)
        return {_key(stack, n): _describe_layer(sample.description, stack, n) for n in stack.layers}

    def divide(self, sample: Sample, first: bool) -> dict[str, Sample]:
        stack = _stack(sample)
        if stack is not self._stack:
            self._stack, self._listings = stack, {n: stack.listing([n]) for n in stack.layers}
        units = sample.parts[1::2]
        pictures: dict[int, list[Buffer]] = {nal[0]: [] for nal in units if is_slice(kind_of(nal))}
        waiting: list[Buffer] = []
        layer = min(pictures)
        for nal in units:
            kind = kind_of(nal)
            if is_slice(kind):
                layer = nal[0]
                for earlier in waiting:  # parameter sets of higher layers wait for those
                    is_set = kind_of(earlier) in (types.SPS, types.PPS)
                    own = is_set and earlier[0] > layer and earlier[0] in pictures
                    pictures[earlier[0] if own else layer].append(earlier)
                waiting = []
            (pictures[layer] if is_slice(kind) or kind in SUFFIXES else waiting).append(nal)
        common = tuple(g for g in sample.groups if g.entry.kind not in ("vopi", Linf.kind))
        shares = {}
        for layer in stack.layers:
            if first or layer in pictures:
                key = _key(stack, layer)
                groups = (*common, *([] if key else [stack.points]), self._listings[layer])
                shares[key] = self._share(sample, key, pictures.get(layer, []), groups)
        return shares


def _stack(sample: Sample) -> Stack:
    for group in sample.groups:
        if isinstance(group, PointsGroup):
            return group.stack
    raise UnsupportedError("the VVC stream has one layer, so --split layers has nothing to divide")


def _key(stack: Stack, layer: int) -> str:
    return "" if layer == min(stack.layers) else f"layer{layer}"


def _describe_layer(whole: Description, stack: Stack, layer: int) -> Description:
    key = _key(stack, layer)
    assert isinstance(whole.entry, VisualSampleEntry)
    config, *others = whole.entry.children
    assert isinstance(config, VvcC)
    arrays = []
    for array in config.arrays:
        if array.nal_unit_type in (types.SPS, types.PPS):
            # A set that is in a lower layer, which may be shared, is in that layer's track.
            lower = max((n for n in stack.layers if n < layer), default=-1)
            units = [nal for nal in array.nal_units if lower < nal[0] <= layer]
            arrays.append(
                VvcNalArray(
                    array_completeness=array.array_completeness,
                    nal_unit_type=array.nal_unit_type,
                    nal_units=units,
                )
            )
        elif not key and array.nal_unit_type != types.OPI:  # 11.6.3: the reader chooses the point
            arrays.append(array)
    needed = stack.vps.needed_by((layer,))
    point = entry.point_of(stack, tuple(n for n in needed if n in stack.layers))
    record = entry.record(point._replace(exact=point.exact and not key), arrays)
    video = stack.layers[layer].video
    kind = whole.entry.kind
    extra = [box for box in others if box.kind not in ("colr", "pasp")]
    if whole.video is not None and video.colour == stack.video.colour:
        video = video._replace(colour=whole.video.colour)
    lower_keys = ("", *(_key(stack, n) for n in needed[:-1] if n in stack.layers))
    return replace(
        whole,
        codecs=entry.codecs_string(kind, point),
        entry=visual_entry(kind, entry.COMPRESSOR, video, [record], extra),
        video=video,
        references=(("vref", ("",)),) if key else (),
        needs=tuple(dict.fromkeys(lower_keys)) if key else (),
    )


def choose_splitter(split: str) -> VvcSplitter | None:
    """Return what divides a stream in one of the ways of `--split`."""
    ways = {"tiles": SubpictureSplitter, "parameter-sets": NonVclSplitter, "layers": LayerSplitter}
    if split and split not in ways:
        raise UnsupportedError(f"VVC cannot be split by {split}; choose from {', '.join(ways)}")
    return ways[split]() if split else None
