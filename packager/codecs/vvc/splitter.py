"""What the ways of storing a VVC stream in several tracks share."""

from packager.bitstream import Buffer
from packager.bitstream.annexb import with_lengths
from packager.codecs.nal.picture import Picture
from packager.codecs.splitting import Splitter
from packager.codecs.video import visual_entry
from packager.codecs.vvc.layers import Stack
from packager.codecs.vvc.sequences import Active
from packager.errors import UnsupportedError
from packager.isobmff.vvc import VvnC
from packager.media import Description, Group, Sample, VideoFormat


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
        share = sample.share(self._descriptions[key], with_lengths(units))
        share.groups = groups
        if not share.description.playable:  # 11.3.2.1: it has no composition offsets
            share.pts, share.hidden = share.dts, False
        return share


def partial(whole: Description, kind: str, name: str, video: VideoFormat) -> Description:
    """Describe a track that holds only part of each picture (11.3.2, 11.3.3)."""
    return Description(
        kind="video",
        codec=whole.codec,
        codecs=kind,
        entry=visual_entry(kind, name, video, []).replace(children=[VvnC()]),
        generation=whole.generation,
        video=video,
        frame_rate=whole.frame_rate,
        playable=False,
    )


def refuse_layers(picture: Picture, how: str) -> None:
    if isinstance(picture.sps, Stack) and len(picture.sps.layers) > 1:
        raise UnsupportedError(
            f"a VVC stream with several layers cannot be split by {how}; use --split layers"
        )
