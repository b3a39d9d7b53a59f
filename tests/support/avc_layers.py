"""Writes tiny SVC and MVC streams, and reads back what was packaged from them."""

import asyncio
from dataclasses import dataclass, field

import packager
from packager.bitstream.annexb import split_prefixed
from packager.mp4.movie import Movie
from packager.sources.local_files import open_media
from tests.support.avc import stream_units
from tests.support.avc_syntax import Syntax, annexb


@dataclass
class Layer(Syntax):
    """A subset SPS and a PPS. `number` is DQId in profile 83, and view_id in the others."""

    profile: int = 83
    pps_id: int = 1
    number: int = 16
    views: dict = field(default_factory=dict)  # each view_id, with those that it is predicted from

    def sps(self):
        bits = self.sequence_data()
        if self.profile == 83:
            bits.flag(0).u(2, 0).u(3, 1).flag(0, 1, 0)
        elif self.views:
            bits.flag(1).ue(len(self.views) - 1, *self.views)
            for references in 2 * list(self.views.values())[1:]:
                bits.ue(len(references), *references, 0)
            bits.ue(0).u(8, self.level).ue(0).u(3, 0)
            bits.ue(len(self.views) - 1, *self.views, len(self.views) - 1).flag(0)
        return b"\x6f" + bits.flag(0).rbsp()

    def extension(self, number, idr, level=0, anchor=False):
        if self.profile == 83:
            return (0x808007 | idr << 22 | number << 8 | level << 5).to_bytes(3)
        return (3 | (not idr) << 22 | number << 6 | level << 3 | (idr or anchor) << 2).to_bytes(3)

    def prefixed(self, nal, level=0):
        """Return a slice of the base layer, after its prefix."""
        extension = self.extension(next(iter(self.views), 0), nal[0] & 0x1F == 5, level)
        payload = b"\x20" * (self.profile == 83 and nal[0] > 0x1F)
        return [bytes([nal[0] & 0x60 | 14]) + extension + payload, nal]

    def slice(self, kind, *args, level=0, anchor=False, **kwargs):
        nal = super().slice(kind, *args, **kwargs)
        extension = self.extension(self.number, kind == "IDR", level, anchor)
        return bytes([nal[0] & 0x60 | 20]) + extension + nal[1:]


def view(number, views, **kwargs):
    return Layer(profile=118, number=number, views=views, **{"sps_id": 1, **kwargs})


def layered(base, layers, count=4, gops=2):
    """Return a stream in which every picture has every layer."""
    units = [*base.sets(), *(nal for layer in layers for nal in layer.sets())]
    for n in list(range(count)) * gops:
        arguments = ("P" if n else "IDR", n, 2 * n)
        units += layers[0].prefixed(base.slice(*arguments, shade=20 + n), n % 2)
        units += [layer.slice(*arguments, level=n % 2, shade=layer.number) for layer in layers]
    return units


def svc():
    layers = [Layer(width=2, level=31), Layer(width=2, level=31, number=17)]
    return layered(Syntax(), [*layers, Layer(width=4, level=40, number=32, sps_id=1, pps_id=2)])


def mvc():
    """View 3 is the base. View 1 is predicted from 5, and 5 from the base."""
    views = {3: (), 5: (3,), 1: (5,)}
    return layered(Syntax(profile=100), [view(5, views), view(1, views)])


def slices(units):
    return [unit for unit in units if unit[0] & 0x1F in (1, 2, 3, 4, 5, 14, 20)]


def package(folder, *streams, output="out.mp4", **options):
    """Package lists of NAL units, or files. Return the output's path."""
    inputs = []
    for number, stream in enumerate(streams):
        inputs.append(folder / f"{number}.264" if isinstance(stream, list) else stream)
        if isinstance(stream, list):
            inputs[-1].write_bytes(annexb(stream))
    asyncio.run(packager.package(inputs, folder / output, **options))
    return folder / output


def extract(path, **options):
    """Return the NAL units that come back from a file or a manifest."""
    target = path.with_name("extracted.264")
    asyncio.run(packager.extract(path, target, **options))
    return stream_units(target.read_bytes())


def tracks(path):
    """Return each track of a file, with its samples and their NAL units."""
    with open_media(path) as file:
        movie = Movie(file)
        found = [(movie.tracks[n], list(movie.samples(track_id=n))) for n in sorted(movie.tracks)]
        assert not movie.faults
        return [
            (
                track,
                samples,
                [[bytes(u) for u, _ in split_prefixed(s.read(), 4)[0]] for s in samples],
            )
            for track, samples in found
        ]
