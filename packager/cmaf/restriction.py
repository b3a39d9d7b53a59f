"""The SEI messages of a track, and those that a player must obey (14496-15 4.10, 4.11)."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Final

from packager.bitstream import Buffer
from packager.cmaf.rendering import restricted, with_boxes
from packager.cmaf.track import MediaTrack
from packager.codecs import load, require
from packager.codecs.clear_ranges import parameter_sets_of, units_of
from packager.codecs.nal.sei import Message, read_messages
from packager.errors import BitstreamError
from packager.isobmff.picture import Seii
from packager.media import Description, Sample

_FRAME_PACKING: Final = 45
#: Without these a picture is shown wrongly: display orientation, segmented frame packing, and the
#: projections, rotation and packing of 360-degree video. Each begins with its cancel flag.
_REQUIRED: Final = frozenset({47, 129, 150, 151, 152, 153, 154, 155})


class SeiSurvey:
    """Collects the types of a track's messages."""

    def __init__(self, track: MediaTrack) -> None:
        self._track = track
        self._required: set[int] = set()
        self._present: set[int] = set()

    def note(self, samples: list[Sample]) -> bool:
        """Take a segment's samples, and say whether they have anything new."""
        description, before = samples[-1].description, (len(self._required), len(self._present))
        if not self._applies(description):
            return False
        self._note(description, parameter_sets_of(description))
        for sample in samples:
            self._note(description, (unit for _, unit in units_of(sample.parts)))
        return before != (len(self._required), len(self._present))

    def describe(self, description: Description) -> Description:
        """List the messages. An entry can be restricted only once, and only by a required one."""
        if not self._applies(description):
            self._track.diagnostics.warn(
                f"{self._track.name} gets no seii box: it has no SEI messages of its own"
            )
            return description
        required = self._required if description.entry.kind != "resv" else set()
        seii = Seii(
            required_sei_id=sorted(required), not_required_sei_id=sorted(self._present - required)
        )
        return restricted(description, "aSEI", seii) if required else with_boxes(description, seii)

    def _applies(self, description: Description) -> bool:
        codec, shared = require(description.codec), self._track.whole or description.needs
        return bool(not shared and codec.nal_framing and load(codec.reader).types.sei)

    def _note(self, description: Description, units: Iterable[Buffer]) -> None:
        types = load(require(description.codec).reader).types
        for unit in units:
            if len(unit) > 2 and types.type_of(unit[0] << 8 | unit[1]) in types.sei:
                with suppress(BitstreamError):  # the parser has reported it
                    for message in read_messages(unit[types.header_size :]):
                        if message[0] <= 0xFFFF:
                            self._present.add(message[0])
                        if _changes_the_picture(message):
                            self._required.add(message[0])


def _changes_the_picture(message: Message) -> bool:
    kind, payload = message
    bits = f"{int.from_bytes(payload[:10].ljust(10, bytes(1))):080b}"
    if kind == _FRAME_PACKING:  # its id comes first; arrangement 6 is plain 2D video
        bits = bits[2 * bits.find("1") + 1 :]
        return bits[:1] == "0" and bits[1:8] != "0000110"
    if kind == 47:  # two flips and a rotation
        return bits[0] == "0" and "1" in bits[1:19]
    return kind in _REQUIRED and bits[0] == "0"
