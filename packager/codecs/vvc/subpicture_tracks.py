"""Subpictures as tracks of their own (14496-15 11.1.5, 11.3.2, 11.3.4)."""

from dataclasses import replace

from packager.bitstream import BitReader, Buffer
from packager.codecs.nal.picture import Picture
from packager.codecs.video import Region
from packager.codecs.vvc import entry
from packager.codecs.vvc.nal_types import SUFFIXES, is_slice, kind_of
from packager.codecs.vvc.sequences import Active
from packager.codecs.vvc.splitter import VvcSplitter, partial, refuse_layers
from packager.codecs.vvc.sps import Subpicture
from packager.errors import UnsupportedError
from packager.isobmff.tiles import Trif
from packager.isobmff.vvc_groups import FirstSubpicture, Spid, Spor, Sulm
from packager.media import SRD_SCHEME, Description, Group, Property, Sample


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
        refuse_layers(picture, "subpictures")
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
            return Property(element, SRD_SCHEME, ",".join(map(str, (1, *place, *size))))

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
                partial(whole, "vvs1", entry.COMPRESSOR, video), properties=(place,)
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
        for key, units, own in zip(layout.keys, slices, layout.own, strict=True):
            shares[key] = self._share(sample, key, units, common + own)
        return shares
