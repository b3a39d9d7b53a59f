"""An access unit while it is being gathered."""

from collections.abc import Callable
from typing import Any, Final

from packager.codecs.nal.parameter_sets import Chain, ParameterSet, SequenceSet
from packager.codecs.nal.sei import Message
from packager.media import FRAME, Group, Stamp

# What a picture offers to a decoder that starts at it.
ORDINARY: Final = 0
CLOSED: Final = 1  # all later pictures decode, as after an IDR picture
CLEAN: Final = 2  # all but some leading pictures decode; a sync sample if there are none (CRA)
RECOVERY: Final = 3  # the same, but never a sync sample (an H.264 recovery point)
GRADUAL: Final = 4  # pictures are right again once `progress` reaches `recovered_at`


class Picture:
    """The NAL units of one sample, and what the codec has found out about them."""

    __slots__ = (
        "dolby_profile",
        "flags",
        "groups",
        "hidden",
        "length",
        "level",
        "lost",
        "messages",
        "offset",
        "order",
        "progress",
        "recovered_at",
        "restart",
        "role",
        "severed",
        "size",
        "sps",
        "stamp",
        "sync_group",
        "trailing_needed",
        "units",
        "uses",
    )

    def __init__(self, sps: SequenceSet, offset: int, stamp: Stamp | None) -> None:
        self.sps = sps
        self.offset = offset
        self.stamp = stamp
        self.units: list[memoryview] = []
        self.size = 0  # of the units, with their length prefixes
        self.uses: list[tuple[int, Chain]] = []  # the index of the first unit that needs each chain
        self.messages: list[Message] = []
        # The codec sets the rest. Those that a Sample also has mean the same as there.
        self.flags = 0  # without the sync bit; the leading field may be left to be inferred
        self.length = FRAME
        self.order = 0
        self.restart = False
        self.hidden = False
        self.lost = 0
        self.groups: tuple[Group, ...] = ()
        self.level = 0  # TemporalId
        self.role = ORDINARY
        self.severed = False  # earlier pictures cannot be referred to, as at a BLA picture
        self.sync_group: Group | None = None  # joined if it proves to be a sync sample
        self.trailing_needed = -1  # trailing pictures that rule out more leading ones, if known
        self.dolby_profile = 0  # of its Dolby Vision data, if it has any
        self.progress = 0
        self.recovered_at = 0

    def join_chains(self, last: Chain, rank: Callable[[ParameterSet], Any]) -> Chain:
        """Have the sets of all layers placed together, unless one of them replaces another.

        A placement knows a chain by its identity, so the result is to be given back as `last`.
        """
        members = dict.fromkeys(member for _, chain in self.uses for member in chain)
        if len({member.key for member in members}) == len(members):
            joined = tuple(sorted(members, key=rank))
            last = last if joined == last else joined
            self.uses = [(0, last)]
        return last
