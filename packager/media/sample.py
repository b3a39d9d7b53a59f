"""A sample. It is apart from the other values because this module is compiled."""

from packager.bitstream import Buffer
from packager.media.values import Description, Group, Stamp


class Sample:
    """One access unit or audio frame. A codec fills in all but the times, which a timeline adds.

    Nothing else changes a sample once it is returned. A later step that needs to makes a `copy`.
    """

    __slots__ = (
        "captions",
        "description",
        "dts",
        "duration",
        "flags",
        "groups",
        "hidden",
        "length",
        "lost",
        "order",
        "parts",
        "pts",
        "refreshes",
        "restart",
        "sap",
        "size",
        "stamp",
    )

    def __init__(
        self, description: Description, parts: list[Buffer], size: int, flags: int, length: int
    ) -> None:
        self.description = description
        self.parts = parts  # the bytes as they are stored, mostly as views of the input
        self.size = size
        self.flags = flags
        self.length = length  # in fields for video, in samples at the output rate for audio
        self.sap = 0  # stream access point type (14496-12 Annex I), or 0; segments start at one
        self.order = 0  # ranks it for display among the pictures since the last restart
        self.restart = False  # every earlier picture is shown before this and all later ones
        self.refreshes = False  # it resets the decoder, as an IDR picture does, and so may recur
        self.hidden = False  # decoded, but never shown
        self.lost = 0  # pictures or audio frames known to be missing just before this one
        self.groups: tuple[Group, ...] = ()
        self.captions = b""  # the cc_data triplets that it holds
        self.stamp: Stamp | None = None
        self.dts = 0
        self.pts = 0
        self.duration = 0

    def copy(self) -> "Sample":
        """Return an equal sample."""
        sample = Sample(self.description, self.parts, self.size, self.flags, self.length)
        sample.sap, sample.order, sample.restart = self.sap, self.order, self.restart
        sample.hidden, sample.lost, sample.groups = self.hidden, self.lost, self.groups
        sample.dts, sample.pts, sample.duration = self.dts, self.pts, self.duration
        sample.stamp, sample.refreshes = self.stamp, self.refreshes
        sample.captions = self.captions
        return sample

    def share(self, description: Description, parts: list[Buffer]) -> "Sample":
        """Return a sample with other bytes and no groups, but the same times and flags."""
        sample = Sample(description, parts, sum(map(len, parts)), self.flags, self.length)
        sample.sap, sample.hidden, sample.stamp = self.sap, self.hidden, self.stamp
        sample.dts, sample.pts, sample.duration = self.dts, self.pts, self.duration
        return sample
