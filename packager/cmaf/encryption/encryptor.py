"""The encryption of one track, as its writers call for it."""

from collections.abc import Sequence
from fractions import Fraction
from struct import Struct
from typing import Final, NamedTuple

from packager import codecs
from packager.bitstream import Buffer
from packager.cmaf.encryption import boxes
from packager.cmaf.encryption.ciphers import BLOCK, ChainEncryptor, Cipher, Counter
from packager.cmaf.encryption.keys import ContentKey, Keyring
from packager.cmaf.encryption.policy import Policy
from packager.cmaf.header import Protection
from packager.codecs.clear_ranges import ClearRanges, Piece
from packager.diagnostics import Diagnostics
from packager.errors import UnsupportedError
from packager.isobmff.box import Box
from packager.isobmff.movie import Trak
from packager.isobmff.tables import Stbl
from packager.media import Description, Group, Sample

_SUBSAMPLE: Final = Struct(">HI").pack
_MOST_CLEAR: Final = 0xFFFF  # BytesOfClearData has 16 bits
_LONGEST_ROW: Final = 255  # and a size in saiz 8


class Sealed(NamedTuple):
    """What encryption makes of a fragment."""

    parts: list[Buffer]  # of the mdat
    entry: int  # sample_description_index
    in_moof: bytes = b""
    groups: bytes = b""
    information: Sequence[Box] = ()

    def in_traf(self, offset: int) -> bytes:
        """Return the boxes for the traf, given where in the moof they will start."""
        return self.groups + boxes.placed(self.information, offset + len(self.groups))


class Encryptor:
    """Is told the key of each segment, and then given its samples."""

    def __init__(
        self,
        name: str,
        codec: codecs.Codec,
        diagnostics: Diagnostics,
        policy: Policy,
        one_file: bool = False,
    ) -> None:
        self.default: Protection | None = None  # what the init segment says
        self.current: Protection | None = None  # None in the clear lead
        self._name = name
        self._diagnostics = diagnostics
        self._policy = policy
        self._one_file = one_file  # and so one default for all generations
        self._is_video = codec.kind == "video"
        self._codec = codec.name  # that the finder is for
        self._finder = self._finder_of(codec)
        self._subsamples = self._finder is not None  # one senc has them for all samples or none
        self._alignment = BLOCK if policy.scheme == "cenc" else 1
        self._generation = -1
        self._key: ContentKey | None = None
        self._cipher: Cipher | None = None
        self._group: Group | None = None
        self._announce = False  # the next fragment starts a segment
        self._first: tuple[list[Buffer], list[Piece]] = ([], [])  # of the last fragment
        self._stored_rows = bytearray()
        self._stored_sizes = bytearray()
        self._stored_keys: dict[Protection, None] = {}

    def _finder_of(self, codec: codecs.Codec) -> ClearRanges | None:
        """Most audio is encrypted whole, and so has none."""
        return codec.clear_ranges(self._diagnostics) if self._is_video or codec.ranges else None

    def begin(self, first: Sample, start: Fraction, ring: Keyring) -> None:
        """Start a segment, whose key is chosen by its decode time in seconds."""
        policy = self._policy
        keys = ring.keys_of(self._name, first.description)
        generation = 0 if self._one_file else first.description.generation
        if generation != self._generation:
            self._generation, self.default = generation, policy.protection(keys[0])
        self._begin(None if policy.is_clear(start) else keys[policy.period(start) % len(keys)])

    def for_share(self, name: str) -> "Encryptor":
        """Return the encryptor of a track that `--split` makes of this one's stream."""
        from packager.cmaf.encryption.shares import ShareRanges

        codec = codecs.require(self._codec)
        share = Encryptor(name, codec, self._diagnostics, self._policy, self._one_file)
        share._finder, share.default = ShareRanges(self._diagnostics), self.default
        return share

    def begin_as(self, whole: "Encryptor") -> None:
        """Start a segment with the key that the whole stream's has."""
        self.default = whole.default
        self._begin(whole._key)

    def _begin(self, key: ContentKey | None) -> None:
        if key is not self._key:
            self._use(key)
        if self.current is None or (self.current == self.default and not self._policy.rotation):
            self._group = None
        elif self._group is None:
            self._group = Group(boxes.key_group(self.current, self._is_video))
        self._announce = True

    def _use(self, key: ContentKey | None) -> None:
        scheme = self._policy.scheme
        self._key, self._group = key, None
        self.current = self._policy.protection(key) if key else None
        if key is None:
            self._cipher = None
        elif scheme == "cenc":
            self._cipher = Counter(key.secret)
        else:
            pattern = boxes.pattern_of(scheme, self._is_video)
            self._cipher = ChainEncryptor(key.secret, key.iv, pattern)

    def entries(self, entries: Sequence[Box], protection: Protection) -> list[Box]:
        """Return sample entries as protected ones. For a clear lead, each is followed by itself."""
        pairs = ((boxes.protected_entry(entry, protection), entry) for entry in entries)
        return [entry for pair in pairs for entry in pair[: 1 + bool(self._policy.clear_lead)]]

    def system_headers(self, protection: Protection) -> list[Box]:
        """Return the pssh boxes for the moov."""
        return boxes.system_headers([protection, *self._stored_keys])

    def seal(self, description: Description, samples: Sequence[Sample], entry: int) -> Sealed:
        """Encrypt the samples of a fragment."""
        if self._policy.clear_lead:
            entry = 2 * entry - (self.current is not None)
        repeated = samples[0].parts is self._first[0]
        pieces = self._pieces(description, samples)
        if self.current is None:
            return Sealed([part for sample in samples for part in sample.parts], entry)
        parts: list[Buffer] = []
        rows = [self._encrypt(each, parts) for each in pieces]
        information = boxes.sample_information(
            list(map(len, rows)), b"".join(rows), self._subsamples
        )
        in_moof = groups = b""
        if self._group is not None:
            groups = boxes.fragment_group(self._group.entry, len(rows))
            if self._announce or repeated:
                in_moof = b"".join(map(bytes, boxes.system_headers([self.current])))
        self._announce = False
        return Sealed(parts, entry, in_moof, groups, information)

    def store(self, description: Description, samples: Sequence[Sample]) -> list[Sample]:
        """Return samples of an unfragmented track encrypted, and keep their rows for `complete`."""
        samples = [sample.copy() for sample in samples]
        assert self.current is not None
        self._stored_keys[self.current] = None
        for sample, pieces in zip(samples, self._pieces(description, samples), strict=True):
            sample.parts = []
            row = self._encrypt(pieces, sample.parts)
            self._stored_rows += row
            self._stored_sizes.append(len(row))
            if self._group is not None:
                sample.groups += (self._group,)
        return samples

    def complete(self, trak: Trak, offset: int) -> None:
        """Add the rows of the stored samples to a trak that starts at an offset in its file."""
        rows = bytes(self._stored_rows)
        added = boxes.sample_information(list(self._stored_sizes), rows, self._subsamples)
        for stbl in trak.find_all(Stbl):
            stbl.children = [*stbl.children, *added[:-1]]
        trak.children = [*trak.children, added[-1]]
        boxes.point_at_rows(added, offset + len(bytes(trak)))

    def _pieces(self, description: Description, samples: Sequence[Sample]) -> list[list[Piece]]:
        if description.codec != self._codec:
            self._finder = self._finder_of(codecs.require(description.codec))
            self._codec = description.codec
            self._subsamples = self._subsamples if self._one_file else self._finder is not None
        finder = self._finder
        if finder is None:
            return [[(_joined(sample.parts), 0)] for sample in samples]
        # A track of key frames repeats a sample, which must not set the finder's state back.
        if len(samples) == 1 and samples[0].parts is self._first[0]:
            return [self._first[1]]
        finder.describe(description)
        pieces = [finder.find(sample.parts) for sample in samples]
        if finder.whole_blocks and self._alignment < BLOCK:
            pieces = [_in_whole_blocks(each) for each in pieces]
        self._first = (samples[0].parts, pieces[0])
        return pieces

    def _encrypt(self, pieces: list[Piece], out: list[Buffer]) -> bytes:
        """Append a sample's bytes, and return its row of senc (23001-7 7.2)."""
        cipher, iv = self._cipher, self._policy.new_iv()
        assert cipher is not None
        cipher.restart(iv)
        if not self._subsamples:
            cipher.apply(pieces[0][0], out)
            return iv
        table = b""
        clear = 0
        for data, head in pieces:
            size = len(data) - head
            size -= size % self._alignment  # under cenc, whole blocks that end with the data
            head = len(data) - size
            clear += head
            if not size:
                out.append(data)
                continue
            view = memoryview(data)
            out.append(view[:head])
            cipher.apply(view[head:], out)
            table += _SUBSAMPLE(clear, size) if clear <= _MOST_CLEAR else _long(clear, size)
            clear = 0
        if clear:
            table += _long(clear, 0)
        if len(iv) + 2 + len(table) > _LONGEST_ROW:
            raise UnsupportedError(
                f"a picture of {self._name} needs {len(table) // 6} subsamples, and saiz can "
                f"describe {(_LONGEST_ROW - 2 - len(iv)) // 6}; encode with fewer slices or tiles"
            )
        return iv + (len(table) // 6).to_bytes(2) + table


def _in_whole_blocks(pieces: list[Piece]) -> list[Piece]:
    """Count as clear the end of each range that fills no block, which cbcs leaves so anyway."""
    aligned: list[Piece] = []
    for data, head in pieces:
        view, rest = memoryview(data), (len(data) - head) % BLOCK
        aligned += [(view[:-rest], head), (view[-rest:], rest)] if rest else [(data, head)]
    return aligned


def _long(clear: int, size: int) -> bytes:
    """Return the subsamples for any number of clear bytes, and the protected ones after them."""
    full = max(clear - 1, 0) // _MOST_CLEAR
    return _SUBSAMPLE(_MOST_CLEAR, 0) * full + _SUBSAMPLE(clear - full * _MOST_CLEAR, size)


def _joined(parts: list[Buffer]) -> Buffer:
    return parts[0] if len(parts) == 1 else b"".join(parts)
