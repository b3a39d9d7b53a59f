"""The AAC family, as ADTS (ISO/IEC 14496-3 1.A.2) or as bare frames with a configuration."""

from itertools import pairwise
from typing import ClassVar, Final

from mypy_extensions import mypyc_attr

from packager.bitstream import BitReader, Buffer
from packager.codecs.audio.aac_config import PCE, RATES, AacConfig, Program
from packager.codecs.audio.aac_family import NAMES, USAC, FamilyConfig, read_config
from packager.codecs.audio.base import (
    ZEROED,
    begins_with_zeros,
    check_size,
    pre_roll,
    warn_of_browsers,
)
from packager.codecs.audio.framing import AudioFraming, FramedParser
from packager.codecs.audio.sbr import SbrVote, first_element, has_end
from packager.codecs.audio.tags import tag_size
from packager.codecs.audio.usac import INDEPENDENT_FRAME, is_immediate
from packager.codecs.base import ParserOptions
from packager.diagnostics import Diagnostics
from packager.errors import BitstreamError, InputError, PackagerError
from packager.isobmff.groups import Prol
from packager.media import NON_SYNC, Group, Sample, Stamp

_HEADER: Final = 7
_PROTECTION_ABSENT: Final = 1 << 40
_FIXED: Final = 0xFFF6FDC0 << 24  # syncword, layer, profile, rate and channels


def _frame_size(header: int) -> int:
    if header >> 40 & 0xFFF6 != 0xFFF0 or header >> 34 & 15 >= len(RATES):
        return 0
    size = header >> 13 & 0x1FFF
    return size if size > _HEADER else 0


def _is_zeroed(block: Buffer) -> bool:
    """Say whether zeros have replaced the start or the end of a raw_data_block (4.4.2.1).

    At its start they would be one empty channel over and over. At its end they may be padding,
    but only after ID_END.
    """
    if not block[-1] and not int.from_bytes(block[-4:]):
        return begins_with_zeros(block) or not has_end(bytes(block).rstrip(b"\0"))
    return begins_with_zeros(block)


@mypyc_attr(allow_interpreted_subclasses=True)
class BlockParser(FramedParser):
    """Makes samples of raw_data_blocks, holding back the first until SBR is found or ruled out."""

    def __init__(self, options: ParserOptions, diagnostics: Diagnostics) -> None:
        super().__init__(options, diagnostics)
        self._stated: AacConfig | FamilyConfig | None = None
        self._independent: tuple[Group, ...] = ()  # of a USAC frame that has no pre-roll in it
        self._length = 0
        self._vote: SbrVote | None = None
        self._held = 0  # samples at the end of `_ready` that wait for the vote
        self._unchecked: Program | None = None  # stated, and not yet compared with a block
        self._configuration = 0  # the channelConfiguration that replaces the stated program
        self.is_foreign = False  # some or all browsers do not play it

    def _use(self, config: AacConfig | FamilyConfig) -> None:
        """Take the configuration that the stream states for the next blocks."""
        if config == self._stated:
            return
        self._finish()
        self._stated, self._unchecked, self._configuration = config, None, 0
        if isinstance(config, FamilyConfig):
            self._describe_family(config)
        else:
            self._unchecked = config.program
            self._describe(config, self._generation())
            self._vote = SbrVote(config) if SbrVote.needed(config) else None

    def _describe_family(self, config: FamilyConfig) -> None:
        self._description, self._length = config.describe(self._generation()), config.length
        self.is_foreign = True
        if config.object_type == USAC:
            self._independent = (Group(Prol(roll_distance=config.roll)),)
        else:
            self._groups = pre_roll(config.roll)
            warn_of_browsers(self.diagnostics, NAMES[config.object_type])

    def _describe(self, config: AacConfig, generation: int) -> None:
        if self._configuration:
            config = config._replace(channel_configuration=self._configuration, program=None)
        self._description = config.describe(generation)
        self._length = config.length
        self._groups = pre_roll(2 if config.sbr else 1)  # SBR delays by part of another frame

    def _block(self, block: Buffer, count: int = 1) -> None:
        if isinstance(self._stated, FamilyConfig):
            self._family_frame(self._stated, block)
            return
        if _is_zeroed(block):
            self._drop(ZEROED, count)
            return
        if self._unchecked is not None:
            self._replace_program(self._unchecked, block)
        self._emit([block], len(block), count * self._length)
        if self._vote is not None:
            self._held += 1
            if self._vote.add(block):
                self._finish()

    def _family_frame(self, config: FamilyConfig, frame: Buffer) -> None:
        if len(frame) >= 16 and begins_with_zeros(frame):  # a shorter one may be silence
            self._drop(ZEROED)
        elif config.object_type != USAC:
            self._emit([frame], len(frame), self._length)
        else:
            # Only an IPF plays at once. Another independent frame is an access point just where
            # no IPF can be had: in a stream that has none, or at the start.
            immediate = config.has_pre_roll and is_immediate(frame[0])
            independent = not immediate and frame[0] >= INDEPENDENT_FRAME
            self._groups = self._independent if independent else ()
            assert self._description is not None
            first = self._entered != self._description.generation
            if immediate or (independent and (first or not config.has_pre_roll)):
                self._emit([frame], len(frame), self._length)
            else:
                self._emit([frame], len(frame), self._length, NON_SYNC)

    def _replace_program(self, program: Program, block: Buffer) -> None:
        """Use a plain configuration, if there is one and the block begins as that demands."""
        assert isinstance(self._stated, AacConfig)
        assert self._description is not None
        self._unchecked, generation = None, self._description.generation
        first = first_element(block)
        if program.configuration and (first == program.elements[0] or first[0] == PCE):
            self._configuration = program.configuration
            self._describe(self._stated, generation)
            return
        self.is_foreign = True
        cure = "encode it again" if generation else "use --encode-audio"
        self.diagnostics.warn(
            "the AAC channels are laid out by a program config element, which browsers do not "
            f"play; {cure} to get mono, stereo or 5.1",
            kind="program config element",
        )

    def _finish(self) -> None:
        vote, held, self._vote, self._held = self._vote, self._held, None, 0
        if vote is None or not held or (config := vote.result()) == self._stated:
            return
        stated_length = self._length
        self._describe(config, self._generation(revision=True))
        assert self._description is not None
        for sample in self._ready[-held:]:
            sample.description = self._description
            sample.length = sample.length // stated_length * self._length
            sample.groups = self._groups

    def _release(self) -> list[Sample]:
        count = len(self._ready) - self._held
        ready, self._ready = self._ready[:count], self._ready[count:]
        return ready


class AacParser(BlockParser):
    """Each raw_data_block is a sample."""

    NAME: ClassVar[str] = "AAC"
    FRAMING: ClassVar[AudioFraming] = AudioFraming(
        rb"\xff[\xf0\xf1\xf8\xf9]", _HEADER, _FIXED, _frame_size
    )

    def __init__(self, options: ParserOptions, diagnostics: Diagnostics) -> None:
        super().__init__(options, diagnostics)
        self._extradata = b""
        self._given: AacConfig | FamilyConfig | None = None
        self._refusal: PackagerError | None = None  # of the extradata, which ADTS does not need
        self._bare = False  # packets are expected to have no header
        self._adts_form = 0
        self._program: Program | None = None

    def configure(self, extradata: bytes) -> None:
        if not extradata or extradata == self._extradata:
            return
        self._extradata, self._bare, self._adts_form = extradata, True, 0
        try:
            self._given, self._refusal = read_config(extradata), None
        except BitstreamError as error:
            self._given = None
            self._refusal = InputError(f"the AAC configuration is damaged: {error}")
        except PackagerError as error:
            self._given, self._refusal = None, error

    def silence(self) -> bytes:
        config = self._given
        if isinstance(config, FamilyConfig):
            return config.audio.silence
        if config is None or config.program or (config.sbr is None and config.core_rate <= 24000):
            return b""  # only its frames tell its layout, or whether it has SBR
        audio = config.describe(0).audio
        return audio.silence if audio else b""

    def feed_packet(self, data: Buffer, stamp: Stamp | None) -> list[Sample]:
        if not self._bare or not data:
            return super().feed_packet(data, stamp)
        # No block begins with a sync word, which would be ID_END. The others have no ADTS form.
        if not isinstance(self._given, FamilyConfig):
            size = _frame_size(int.from_bytes(data[:_HEADER]))
            if not self._started and (size or tag_size(data, 0)):
                self._bare = False
            if not self._bare or size == len(data):
                return super().feed_packet(data, stamp)
        if self._given is None:
            assert self._refusal is not None
            raise self._refusal
        check_size(data)
        if self._given is not self._stated:
            self._use(self._given)
            self._given, self._adts_form = self._stated, 0
        self._begin(self._received, stamp)
        self._base = self._received = self._received + len(data)
        self._rest.clear()
        self._block(data)
        return self._release()

    def flush(self) -> list[Sample]:
        if self._boundary and not self._cause:
            self._cause = ": its packets have no ADTS headers, and no configuration came with them"
        return super().flush()

    def _intact(self, frame: memoryview) -> bool:
        ends_in_crc = not frame[1] & 1 and frame[6] & 3
        return has_end(frame[:-2] if ends_in_crc else frame)

    def _frame(self, frame: memoryview, header: int) -> None:
        extra = header & 3  # number_of_raw_data_blocks_in_frame
        if header & _PROTECTION_ABSENT:
            if extra:
                self.diagnostics.warn(
                    "ADTS frames hold several AAC frames and do not say where each begins; "
                    "they stay together in one sample, which some players cannot decode"
                )
            self._adts_block(frame[_HEADER:], header, extra + 1)
        elif not extra:
            self._adts_block(frame[_HEADER + 2 :], header)
        else:
            self._split(frame, header, extra)

    def _split(self, frame: memoryview, header: int, extra: int) -> None:
        """Take blocks that each end in a CRC, by their offsets from the first (1.A.3.2.3)."""
        body = frame[_HEADER + 2 * extra + 2 :]
        positions = range(_HEADER, _HEADER + 2 * extra, 2)
        starts = [0, *(int.from_bytes(frame[at : at + 2]) for at in positions), len(body)]
        if any(end - start <= 2 for start, end in pairwise(starts)):
            self._drop("raw_data_block_position is out of range", extra + 1)
            return
        for start, end in pairwise(starts):
            self._adts_block(body[start : end - 2], header)

    def _adts_block(self, block: memoryview, header: int, count: int = 1) -> None:
        try:
            if not header >> 30 & 7 and block and block[0] >> 5 == PCE:
                block = self._take_program(block)
            if not block:
                raise BitstreamError("the frame is empty")
            if header & _FIXED != self._adts_form:
                self._use(self._adts_config(header))
                self._adts_form = header & _FIXED
        except BitstreamError as error:
            self._drop(str(error), count)
        else:
            self._block(block, count)

    def _take_program(self, block: memoryview) -> memoryview:
        """Move a program_config_element from the start of a block to the configuration."""
        reader = BitReader(block)
        reader.skip(3, "id_syn_ele")
        program = Program.read(reader, 0)
        if program != self._program:
            self._program, self._adts_form = program, 0
        return block[reader.offset :]

    def _adts_config(self, header: int) -> AacConfig:
        configuration = header >> 30 & 7
        config = AacConfig(
            object_type=(header >> 38 & 3) + 1,
            core_rate=RATES[header >> 34 & 15],
            channel_configuration=configuration,
            program=None if configuration else self._program,
        )
        given = self._given if isinstance(self._given, AacConfig) else None
        if given and given[:3] == config[:3] and config.program in (None, given.program):
            return given  # which may know more
        if not configuration and config.program is None:
            raise BitstreamError("no program_config_element has given the channels")
        return config
