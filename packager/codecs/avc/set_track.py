"""Parameter sets in a track of their own (14496-15 5.3.1, 5.4.3, 5.4.5)."""

from copy import deepcopy
from dataclasses import replace
from typing import Final

from packager.bitstream import Buffer
from packager.bitstream.annexb import with_lengths
from packager.codecs.avc.entry import boxes_of
from packager.codecs.avc.pps import PPS
from packager.codecs.avc.tracker import ParameterSetTracker, units_of
from packager.codecs.nal.parameter_sets import Key
from packager.codecs.splitting import Splitter
from packager.codecs.video import visual_entry
from packager.errors import UnsupportedError
from packager.isobmff.avc import AvcC
from packager.isobmff.box import Box
from packager.isobmff.svc import LayeredAvcRecord
from packager.media import INDEPENDENT, NOT_LEADING, Description, Sample

_KEY: Final = "sets"


class SetSplitter(Splitter):
    """Starts a section at each chunk, access point and update, with just the sets that it uses."""

    def __init__(self) -> None:
        self._tracker = ParameterSetTracker()
        self._described: tuple[Description, Description, Description] | None = None

    def split(self, samples: list[Sample]) -> dict[str, list[Sample]]:
        whole = samples[-1].description
        if self._described is None or self._described[0] is not whole:
            self._described = (whole, *_describe(whole))
            self._tracker.describe(whole)
        _, video, parameters = self._described
        pictures: list[Sample] = []
        sections: list[tuple[Sample, dict[Key, bytes]]] = []
        for sample in samples:
            units, used = self._strip(sample)
            pictures.append(sample.share(video, with_lengths(units)))
            pictures[-1].groups = sample.groups
            sets = sections[-1][1] if sections else {}
            if (
                not sections
                or sample.sap
                or any(sets.get(k, nal) != nal for k, nal in used.items())
            ):
                sections.append((sample, used))
            else:
                sets |= used
        return {"": pictures, _KEY: [_sample(parameters, *section) for section in sections]}

    def _strip(self, sample: Sample) -> tuple[list[Buffer], dict[Key, bytes]]:
        """Return a sample's other units, and the sets that they use."""
        units: list[Buffer] = []
        used: dict[Key, bytes] = {}
        for unit in units_of(sample):
            if not self._tracker.note(unit):
                units.append(unit)
                for needed in self._tracker.needed(unit):
                    if used.setdefault(needed.key, needed.nal) != needed.nal:
                        raise UnsupportedError(
                            "the stream redefines a parameter set between the fields or layers of "
                            "one picture, which a parameter set track cannot say; leave out --split"
                        )
        return units, used


def _sample(description: Description, first: Sample, sets: dict[Key, bytes]) -> Sample:
    keys = sorted(sets, key=lambda key: (key[0] == PPS, key))
    sample = first.share(description, with_lengths([sets[key] for key in keys]))
    # No section relies on an earlier one, so each is a sync sample.
    sample.flags, sample.sap, sample.hidden = INDEPENDENT | NOT_LEADING, 1, False
    sample.pts = sample.dts
    return sample


def _emptied(box: Box) -> Box:
    """5.3.2.1.1: the records of both tracks have no parameter sets."""
    if not isinstance(box, AvcC | LayeredAvcRecord):
        return box
    record = deepcopy(box)
    record.sequence_parameter_sets = record.picture_parameter_sets = ()
    if isinstance(record, AvcC) and record.format:
        record.format.sequence_parameter_set_extensions = ()
    return record


def _describe(whole: Description) -> tuple[Description, Description]:
    """Return the descriptions of the video track and of the parameter set track."""
    assert whole.video is not None
    boxes = [_emptied(box) for box in boxes_of(whole)]
    video = replace(
        whole,
        # Table 1: avc3 rules out a parameter set track.
        entry=whole.entry.replace(kind="avc1", children=boxes),
        codecs=whole.codecs.replace("avc3", "avc1"),
        supplemental_codecs=whole.supplemental_codecs.replace("avc3", "avc1").replace(
            "dvav", "dva1"
        ),
        references=(("avcp", (_KEY,)),),
        needs=(_KEY,),
    )
    parameters = Description(
        kind="video",
        codec=whole.codec,
        codecs="avcp",
        entry=visual_entry("avcp", "AVC Parameters", whole.video, boxes[:1]),
        generation=whole.generation,
        video=whole.video,
        playable=False,
    )
    return video, parameters
