"""Feeds a video track's samples to its codec, and pairs each with what the codec derives."""

from collections import deque
from contextlib import suppress
from fractions import Fraction
from typing import Final

from packager.analysis.validation.av1_model import DecoderModel
from packager.analysis.validation.bindings import HEVC, LAYER_RECORDS
from packager.analysis.validation.findings import Findings
from packager.analysis.validation.subjects import Access, Coded, Damage, Gop, ParsedPicture
from packager.codecs.base import Parser, ParserOptions
from packager.codecs.hevc.reader import hevc_layer
from packager.codecs.nal.parameter_sets import Key, ParameterSet, record_units
from packager.codecs.units import Unit, UnitReader, read_contents
from packager.diagnostics import Diagnostics
from packager.errors import PackagerError
from packager.isobmff.av1 import Av1C
from packager.isobmff.layers import LhvC
from packager.media import Description, Sample, Stamp
from packager.mp4.tracks import StoredSample

#: Track references by which a track's samples need those of another to be decoded.
_DEPENDENCIES: Final = (
    *("avcp", "sbas", "scal", "sabt", "tbas", "swto"),
    *("subp", "vvcN", "recr", "vref", "vreg", "evcr"),
)
#: What a parser says of a stream that merely starts in the middle, or of bytes that it tidies.
_HARMLESS: Final = ("leading", "access point", "delimiters")
_LONGEST_GOP: Final = 2048
_HEAD: Final = 8
_MOST_KEPT: Final = 256
_LARGEST_SET: Final = 1 << 16


class _Listener(Diagnostics):
    """Collects a parser's damage. Its advice is about packaging, and is dropped."""

    def __init__(self) -> None:
        super().__init__()
        self.causes: list[str] = []

    def warn(self, message: str, *, kind: str = "") -> None:
        pass

    def damage(self, kind: str, offset: int, *, count: int = 1, detail: str = "") -> None:
        if not any(word in kind for word in _HARMLESS):
            self.causes.append(detail or kind)


class PictureStream:
    """An unbroken run of samples under one sample entry."""

    def __init__(self, coded: Coded, reader: UnitReader, findings: Findings, sparse: bool) -> None:
        self.coded = coded
        self._entry, self._reader = coded.entry, reader
        self._findings, self._sparse = findings, sparse
        self._alone = not any(kind in _DEPENDENCIES for kind in coded.entry.references)
        self._other_needs = reader.needs(reader.configured(), self._alone)
        self._configured = self._read_sets(reader.configured())
        self._in_force = dict(self._configured)
        self._since_sync: dict[Key, ParameterSet] | None = None
        self._pending: deque[ParsedPicture] = deque()
        self._gop: list[ParsedPicture] = []
        self._latest: ParsedPicture | None = None
        self._last: StoredSample | None = None
        self._epoch = 0
        self._listener = _Listener()
        self._parser = self._start_parser()
        self._model: DecoderModel | None = None
        record, first = coded.entry.find(Av1C), coded.first
        from_start = coded.whole and not sparse and not coded.kinds
        if record and record.initial_presentation_delay_present and first and from_start:
            self._model = DecoderModel(coded.entry, record, first, findings)

    def add(self, sample: StoredSample) -> None:
        """Take the next sample."""
        data = sample.read()
        units, _, damage = read_contents(self._reader, data, protected=True)
        self._last = sample
        access = Access(sample, self._entry, units, damage, self._lacking(sample, units))
        self._findings.check(access, sample.file.name, sample, self._entry.format)
        kinds = frozenset(unit.kind for unit in units if self._in_base(unit))
        self.coded.kinds |= kinds
        if self._model and not self._model.add(sample, data):
            self._model = None
        if self._parser is None:
            return
        self._pending.append(
            ParsedPicture(sample, kinds, heads=[bytes(u.data[:_HEAD]) for u in units])
        )
        try:
            self._take(self._parser.feed_packet(data, Stamp(sample.number, 0, Fraction(1))))
        except PackagerError as error:
            self._listener.causes.append(str(error))
            self._parser = None
        if len(self._pending) > 2 * _LONGEST_GOP:
            self._settle(self._pending.popleft())
        self._report_damage()

    def close(self) -> None:
        """End the run."""
        if self._parser is not None and self._last is not None:
            try:
                self._take(self._parser.flush())
            except PackagerError as error:
                if self.coded.whole and len(self.coded.entry.header.track.entries) == 1:
                    self._listener.causes.append(str(error))
        while self._pending:
            self._settle(self._pending.popleft())
        self._end_gop()
        self._report_damage()

    def _start_parser(self) -> Parser | None:
        codec, binding = self._entry.codec, self._entry.binding
        plain = codec and codec.reader and not codec.enhances and binding is codec.bindings[0]
        if not (codec and plain and self._alone):
            self._findings.note(
                f"the pictures of a track with the entry {self._entry.format} were not parsed"
            )
            return None
        parser = codec.parser()(ParserOptions(), self._listener)
        try:
            for box in self._entry.boxes:
                if isinstance(box, LhvC):
                    parser.configure(b"".join(b"\0\0\0\1" + nal for nal in record_units(box)))
            parser.configure(self._reader.config.body())
            if further := self._further_sets():
                parser.configure(b"".join(b"\0\0\1" + nal for nal in further))
                parser.configure(self._reader.config.body())  # for its length size
        except PackagerError as error:
            self._listener.causes.append(str(error))
            return None
        return parser

    def _further_sets(self) -> list[bytes]:
        """Return the parameter sets in the records of further layers."""
        records = (box for box in self._entry.boxes if box.kind in LAYER_RECORDS and not box.fault)
        return [nal for box in records for nal in record_units(box, extensions=False)]

    def _in_base(self, unit: Unit) -> bool:
        return self._entry.format not in HEVC or not hevc_layer(unit)

    def _read_sets(self, units: list[Unit]) -> dict[Key, ParameterSet]:
        found, known = {}, self.coded.sets
        for unit in units:
            parse = self._reader.parsers.get(unit.name)
            if parse and len(unit.data) < _LARGEST_SET and self._in_base(unit):
                data = bytes(unit.data)
                with suppress(PackagerError):  # the parser reports it
                    parsed = known.get(data) or parse(data)
                    if len(known) < _MOST_KEPT:
                        known[data] = parsed
                    if isinstance(parsed, ParameterSet):
                        found[parsed.key] = parsed
        return found

    def _lacking(self, sample: StoredSample, units: list[Unit]) -> list[str]:
        """Compare a decoder that started at the last sync sample with one that has seen all."""
        if sample.is_sync:
            self._since_sync = dict(self._configured)
        held = self._since_sync
        lacking: list[str] = []
        for unit in units:
            if unit.name in self._reader.parsers:
                for state in (self._in_force, {} if held is None else held):
                    state.update(self._read_sets([unit]))
            elif held is not None and self._alone and not lacking:
                with suppress(PackagerError):
                    lacking += self._absent(self._reader.pps_of(unit), held)
        return lacking + self._other_needs.lacking(units, sample.is_sync)

    def _absent(self, key: Key | None, held: dict[Key, ParameterSet]) -> list[str]:
        for name in ("PPS", "SPS"):
            if key is None:
                break
            own, true = held.get(key), self._in_force.get(key)
            if own is None or true is None or _content(own) != _content(true):
                return [f"{name} {key[1]}"]
            key = own.parent
        return []

    def _take(self, samples: list[Sample]) -> None:
        pending = self._pending
        for derived in samples:
            self._describe(derived.description)
            heads = [bytes(unit[:_HEAD]) for unit in derived.parts[1::2]]  # each after its length
            derived.parts = []
            if derived.stamp is None:
                if self._gop:
                    self._gop[-1].extra += 1
                continue
            while pending and pending[0].sample.number < derived.stamp.pts:
                self._settle(pending.popleft())
            if pending and pending[0].sample.number == derived.stamp.pts:
                picture = pending.popleft()
                both = set(heads).intersection(picture.heads)
                orders = [[head for head in own if head in both] for own in (heads, picture.heads)]
                picture.reordered = orders[0] != orders[1] and len(orders[0]) == len(orders[1])
                self._epoch += derived.restart
                picture.derived, picture.rank = derived, (self._epoch, derived.order)
                self._settle(picture)

    def _describe(self, description: Description) -> None:
        known = self.coded.descriptions
        if known and known[-1].video == description.video:
            known[-1] = description
        elif len(known) < _MOST_KEPT:
            known.append(description)

    def _settle(self, picture: ParsedPicture) -> None:
        picture.heads = ()
        if (picture.derived and picture.derived.sap) or len(self._gop) >= _LONGEST_GOP:
            self._end_gop()
        self._gop.append(picture)

    def _end_gop(self) -> None:
        pictures, self._gop = self._gop, []
        if pictures:
            first = pictures[0].sample
            gop = Gop(pictures, self._entry, self._latest, self._sparse)
            self._findings.check(gop, first.file.name, first, self._entry.format)
            shown = (p for p in pictures if p.derived and not p.hidden)
            self._latest = max(shown, key=lambda picture: picture.rank, default=None)

    def _report_damage(self) -> None:
        causes, self._listener.causes = self._listener.causes, []
        if self._last is not None and not self._sparse:
            for cause in causes:
                self._findings.check(Damage(cause), self._last.file.name, self._last)


def _content(parameter_set: ParameterSet) -> bytes:
    """Leave out nal_ref_idc and padding, which may differ between copies of one set."""
    return parameter_set.nal[1:].rstrip(b"\0")
