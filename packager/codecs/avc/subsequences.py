"""The groups that take the place of sub-sequence SEI messages (14496-15 5.4.7, H.264 D.1.12)."""

from collections.abc import Sequence
from functools import cache
from typing import Final

from packager.bitstream import BitReader
from packager.codecs.nal.sei import Message
from packager.isobmff.avc_tools import Avll, Avss, Statistics, SubSequenceReference
from packager.isobmff.groups import GroupEntry
from packager.media import Group, Sample

_INFORMATION: Final = 10
_CHARACTERISTICS: Final = 12
_MOST_KNOWN: Final = 1024
_MOST: Final = 0xFFFF


class _Layer(Group):
    """An `avll` entry. Its rates are estimates, measured over the samples it is written with."""

    def __init__(self, number: int) -> None:
        super().__init__(Avll(layer_number=number, statistics=Statistics()))
        self.number = number

    def describe(self, samples: Sequence[Sample], timescale: int) -> GroupEntry:
        sizes = [
            sample.size
            for sample in samples
            if not any(isinstance(g, _Layer) and g.number > self.number for g in sample.groups)
        ]
        span = max(sum(sample.duration for sample in samples), 1)
        bit_rate = (8 * sum(sizes) * timescale + 500 * span) // (1000 * span)
        frame_rate = (256 * len(sizes) * timescale + span // 2) // span
        statistics = Statistics(  # 0 means unspecified
            avg_bit_rate=bit_rate * (bit_rate <= _MOST),
            avg_frame_rate=frame_rate * (frame_rate <= _MOST),
        )
        return Avll(layer_number=self.number, statistics=statistics)


_layer: Final = cache(_Layer)


class SubSequences:
    """Reads the messages that come before a picture, and returns its groups."""

    def __init__(self) -> None:
        self._announced: dict[tuple[int, int], Avss] = {}  # for the next of each layer and id
        self._running: dict[int, tuple[int, tuple[Group, ...]]] = {}  # id and groups, by layer
        self._next: tuple[int, int] | None = None

    def note(self, messages: list[Message]) -> None:
        """Take the messages of an SEI NAL unit."""
        for kind, payload in messages:
            if kind in (_INFORMATION, _CHARACTERISTICS):
                bits = BitReader(payload)
                key = (bits.ue("sub_seq_layer_num", 255), bits.ue("sub_seq_id", _MOST))
                if kind == _INFORMATION:
                    self._next = key
                else:
                    if len(self._announced) >= _MOST_KNOWN:
                        del self._announced[next(iter(self._announced))]
                    self._announced[key] = _read_characteristics(bits, *key)

    def take(self) -> tuple[Group, ...]:
        """Return the groups of the picture that begins now."""
        key, self._next = self._next, None
        if key is None:
            return ()
        layer, identifier = key
        if layer not in self._running or self._running[layer][0] != identifier:
            entry = self._announced.pop(key, None)
            if entry is None and not layer:  # only in layer 0 are the dependencies known: none
                entry = Avss(sub_sequence_identifier=identifier)
            groups = (_layer(layer),) if entry is None else (_layer(layer), Group(entry))
            self._running[layer] = (identifier, groups)
        return self._running[layer][1]


def _read_characteristics(bits: BitReader, layer: int, identifier: int) -> Avss:
    entry = Avss(sub_sequence_identifier=identifier, layer_number=layer)
    if bits.flag("duration_flag"):
        entry.duration_flag, entry.duration = 1, bits.u(32, "sub_seq_duration")
    if bits.flag("average_rate_flag"):
        entry.avg_rate_flag = 1
        entry.statistics = Statistics(
            accurate_statistics_flag=bits.u(1, "accurate_statistics_flag"),
            avg_bit_rate=bits.u(16, "average_bit_rate"),
            avg_frame_rate=bits.u(16, "average_frame_rate"),
        )
    entry.dependencies = [
        SubSequenceReference(
            layer_number=bits.ue("ref_sub_seq_layer_num", 255),
            sub_sequence_identifier=bits.ue("ref_sub_seq_id", _MOST),
            sub_seq_direction_flag=bits.u(1, "ref_sub_seq_direction"),
        )
        for _ in range(bits.ue("num_referenced_subseqs", 255))
    ]
    return entry
