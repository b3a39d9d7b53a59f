"""The table of codecs. All else that differs by codec is found through it.

Code is named as "module:name" and imported when first needed. The module is below this package,
unless the field names a command: that command then looks for it in its own package.
"""

from collections.abc import Mapping
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any, Final, Literal, NamedTuple

from packager.codecs.base import Match, Parser
from packager.diagnostics import Diagnostics
from packager.errors import UnsupportedError
from packager.media import Kind

if TYPE_CHECKING:
    from packager.codecs.clear_ranges import ClearRanges


@cache
def load(location: str, package: str = __name__) -> Any:
    """Import what the table names."""
    module, name = location.split(":")
    return getattr(import_module(f"{package}.{module}"), name)


class Binding(NamedTuple):
    """One way to store a codec in MP4."""

    record: str  # the type of the configuration box; "" if the entries need none of their own
    entries: tuple[str, ...] = ()  # the types of the sample entries
    layered: bool = False  # the record is that of layers above the base
    divider: str = ""  # its `subsamples.Divider`, if a standard defines sub-samples
    decoder: str = ""  # FFmpeg's, with which `validate` looks for ciphertext
    string_check: str = ""  # `validate`: compares the parameters of a codecs string with an entry
    other_string: str = ""  # a codecs string that is also right


class Codec(NamedTuple):
    """One entry of the table."""

    name: str  # FFmpeg's name for it
    kind: Kind
    location: str  # its `Parser`
    aliases: tuple[str, ...]
    bindings: tuple[Binding, ...]  # the first is that of a track that the parser can read
    extractor: str  # `extract`: its `Writer`, or the `Reconstruction` of a NAL codec
    formats: Mapping[str, str]  # what `extract` writes, each with its file extensions
    reader: str = ""  # its `units.UnitReader`, if samples are made of NAL units or OBUs
    ranges: str = ""  # its `ClearRanges`, without which video cannot be encrypted
    nal_framing: Literal["start codes", "lengths", ""] = ""  # of a raw stream of NAL units
    dolby_entries: Mapping[str, str] = {}  # Dolby Vision's sample entry type for each plain one
    temporal_ids: bool = False  # a temporal level must be a TemporalId (14496-15 8.4.5.1, 11.4.6)
    enhances: bool = False  # it has a sample for each picture of the video input before it
    in_browsers: bool = False  # audio that browsers play, and so is never encoded again
    decodable: bool = True  # if not, it is audio that `--encode-audio` must leave as it is
    truncates: bool = False  # an audio frame may say that only a part of it is played
    takes_entry: bool = False  # its parser is configured with the stsd box of an MP4 file
    #: How a PMT names it, where FFmpeg may not know: a stream_type, or the tag of a descriptor,
    #: with the format identifier of a registration or the second tag of an extension.
    transport_marks: tuple[int | bytes, ...] = ()
    mapper: str = ""  # its `sub_tracks.Mapper`, if it has more parts than temporal levels
    restate: str = ""  # puts in its own boxes what a container has added to a description
    relations: str = ""  # its `Relations`, for the groups swtk and pprr

    def parser(self) -> type[Parser]:
        """Import the codec."""
        parser: type[Parser] = load(self.location)
        return parser

    def clear_ranges(self, diagnostics: Diagnostics) -> "ClearRanges":
        """Return what finds the bytes of a video track that encryption leaves clear."""
        if not self.ranges:
            able = ", ".join(
                codec.name for codec in CODECS if codec.ranges and codec.kind == "video"
            )
            raise UnsupportedError(f"{self.name} cannot be encrypted; {able} and all audio can")
        finder: ClearRanges = load(self.ranges)(diagnostics)
        return finder


_MP4A: Final = Binding(
    "esds", ("mp4a",), decoder="aac", string_check="codecs_strings:mp4a", other_string="mp3"
)

# fmt: off
#: Raw streams are probed in this order.
CODECS: Final = (
    Codec("h264", "video", "avc.parser:AvcParser", ("avc", "h.264", "264", "libx264"),
        (Binding("avcC", ("avc1", "avc2", "avc3", "avc4", "dva1", "dvav"), decoder="h264",
            divider="avc.subsamples:AvcDivider", string_check="codecs_strings:avc"),
         Binding("svcC", ("svc1", "svc2"), layered=True, divider="avc.subsamples:SvcDivider"),
         Binding("mvcC", ("mvc1", "mvc2", "mvc3", "mvc4"), layered=True),
         Binding("mvdC", ("mvd1", "mvd2", "mvd3", "mvd4"), layered=True),
         Binding("a3dC", ("a3d1", "a3d2", "a3d3", "a3d4"), layered=True),
         Binding("", ("avcp",))),
        "avc:AvcReconstruction", {"annexb": ".264 .h264 .avc"}, mapper="avc.tiers:TierMapper",
        reader="avc.reader:AvcReader", ranges="avc.clear_ranges:AvcRanges",
        nal_framing="start codes", dolby_entries={"avc1": "dva1", "avc3": "dvav"}),
    Codec("hevc", "video", "hevc.parser:HevcParser", ("h265", "h.265", "265", "libx265"),
        (Binding("hvcC", ("hvc1", "hev1", "dvh1", "dvhe"), decoder="hevc",
            divider="hevc.subsamples:HevcDivider", string_check="codecs_strings:hevc"),
         Binding("lhvC", ("lhv1", "lhe1"), layered=True, divider="hevc.subsamples:HevcDivider"),
         Binding("", ("hvc2", "hev2", "hvc3", "hev3", "hvt1", "hvt2", "hvt3", "lht1"))),
        "hevc:HevcReconstruction", {"annexb": ".265 .h265 .hevc"},
        mapper="hevc.tile_map:TileMapper",
        reader="hevc.reader:HevcReader", ranges="hevc.clear_ranges:HevcRanges", temporal_ids=True,
        nal_framing="start codes", dolby_entries={"hvc1": "dvh1", "hev1": "dvhe"}),
    Codec("av1", "video", "av1.parser:Av1Parser", ("obu", "ivf", "dav1", "libsvtav1", "libdav1d"),
        (Binding("av1C", ("av01", "dav1"), decoder="libdav1d", string_check="codecs_strings:av1"),),
        "av1:Av1Writer", {"obu": ".obu", "ivf": ".ivf", "annexb": ".av1b"},
        reader="av1.reader:Av1Reader", ranges="av1.clear_ranges:Av1Ranges",
        dolby_entries={"av01": "dav1"}),
    Codec("vp9", "video", "vp9.parser:Vp9Parser", ("vp09", "libvpx-vp9"),
        (Binding("vpcC", ("vp09",), decoder="vp9", string_check="codecs_strings:vp9"),),
        "ivf:Vp9Writer", {"ivf": ".ivf"},
        reader="vp9.reader:Vp9Reader", ranges="vp9.clear_ranges:Vp9Ranges",
        restate="vp9.entry:restate"),
    Codec("vvc", "video", "vvc.parser:VvcParser", ("h266", "h.266", "266", "libvvenc"),
        (Binding("vvcC", ("vvc1", "vvi1"), divider="vvc.subsamples:VvcDivider",
            string_check="codecs_strings:vvc"),
         Binding("vvnC", ("vvs1", "vvcN"))),
        "vvc:VvcReconstruction", {"annexb": ".266 .h266 .vvc"},
        reader="vvc.reader:VvcReader", ranges="vvc.clear_ranges:VvcRanges",
        relations="vvc.relations:VvcRelations", temporal_ids=True,
        nal_framing="start codes"),
    Codec("aac", "audio", "audio.aac:AacParser", ("adts",), (_MP4A,),
        "audio:MpegAudioWriter", {"adts": ".aac .adts", "loas": ".loas .latm"}, in_browsers=True),
    Codec("aac_latm", "audio", "audio.latm:LatmParser", ("latm", "loas"), (_MP4A,),
        "audio:MpegAudioWriter", {"adts": ".aac .adts", "loas": ".loas .latm"}, in_browsers=True),
    Codec("ac3", "audio", "audio.ac3:Ac3Parser", ("ac-3", "eac3", "ec-3", "e-ac-3"),
        (Binding("dac3", ("ac-3",), decoder="ac3", other_string="mp4a.a5"),
         Binding("dec3", ("ec-3",), decoder="eac3", other_string="mp4a.a6")),
        "audio:Ac3Writer", {"ac3": ".ac3 .ec3 .eac3"}),
    Codec("mp3", "audio", "audio.mp3:Mp3Parser", ("mp3float", "libmp3lame", "mp2"),
        (_MP4A, Binding("", (".mp3",))),
        "audio:MpegAudioWriter", {"mp3": ".mp3 .mp2"}),
    Codec("opus", "audio", "audio.opus:OpusParser", ("libopus",),
        (Binding("dOps", ("Opus",), other_string="mp4a.ad"),),
        "ogg:OpusWriter", {"ogg": ".opus .ogg .oga"}, in_browsers=True),
    Codec("flac", "audio", "audio.flac:FlacParser", (),
        (Binding("dfLa", ("fLaC",), decoder="flac"),),
        "audio:FlacWriter", {"flac": ".flac"}, in_browsers=True),
    Codec("iamf", "audio", "audio.iamf:IamfParser", (), (Binding("iacb", ("iamf",),
            string_check="codecs_strings:iamf"),),
        "audio:IamfWriter", {"iamf": ".iamf"}, decodable=False),  # FFmpeg does not mix it
    Codec("evc", "video", "evc.parser:EvcParser", ("evc1", "libxeve", "libxevd"),
        (Binding("evcC", ("evc1",), divider="evc.subsamples:EvcDivider"),
         Binding("", ("evm1", "evs1", "evs2"))),
        "evc:EvcReconstruction", {"annexb": ".evc"},
        reader="evc.reader:EvcReader", ranges="evc.clear_ranges:EvcRanges",
        nal_framing="lengths", temporal_ids=True),
    Codec("lcevc", "video", "lcevc.parser:LcevcParser", ("lvc1", "lvc"),
        (Binding("lvcC", ("lvc1",)),),
        "evc:LcevcReconstruction", {"annexb": ".lvc"},
        reader="lcevc.reader:LcevcReader", nal_framing="start codes", enhances=True),
    Codec("dts", "audio", "dts.parser:DtsParser", ("dca", "dtshd"),
        (Binding("ddts", ("dtsc", "dtse", "dtsh", "dtsl"), decoder="dca"),),
        "surround:DtsWriter", {"dts": ".dts"}, takes_entry=True,
        transport_marks=(0x82, 0x85, 0x88, 0x8A, b"\x7b", b"\x7f\x0e", b"\5DTSH")),
    Codec("dtsuhd", "audio", "dts.uhd:UhdParser", ("dtsx",),
        (Binding("udts", ("dtsx", "dtsy")),),
        "surround:UhdWriter", {"dtsuhd": ".dtsx"}, decodable=False, takes_entry=True,
        transport_marks=(b"\x7f\x21",)),
    Codec("ac4", "audio", "ac4.parser:Ac4Parser", ("ac-4",),
        (Binding("dac4", ("ac-4",), string_check="codecs_strings:ac4"),),
        "surround:Ac4Writer", {"ac4": ".ac4"}, ranges="ac4.clear_ranges:Ac4Ranges",
        decodable=False, takes_entry=True, transport_marks=(b"\x7f\x15", b"\5AC-4")),
    Codec("mpegh_3d_audio", "audio", "mpegh.parser:MpeghParser", ("mpegh", "mhas"),
        (Binding("mhaC", ("mhm1", "mha1"), string_check="codecs_strings:mpegh"),),
        "surround:MhasWriter", {"mhas": ".mhas"}, decodable=False, truncates=True,
        takes_entry=True, transport_marks=(0x2D,)),
)
# fmt: on
_KINDS: Final[tuple[Kind, ...]] = ("video", "audio")
#: What stands for any other codec of each kind, in a track that is carried as it stands.
UNKNOWN: Final[dict[str, Codec]] = {
    kind: Codec(f"unknown {kind}", kind, "carried:CarriedParser", (), (), "", {}) for kind in _KINDS
}
_BINDINGS: Final = [(codec, binding) for codec in CODECS for binding in codec.bindings]


def lookup(name: str) -> Codec | None:
    """Find a codec by its name or an alias."""
    name = name.lower()
    known = (*CODECS, *UNKNOWN.values())
    return next((codec for codec in known if name == codec.name or name in codec.aliases), None)


def by_sample_entry(kind: str) -> tuple[Codec, Binding] | tuple[None, None]:
    """Find a codec by the type of a sample entry. Of those that share mp4a, this is AAC."""
    return next((pair for pair in _BINDINGS if kind in pair[1].entries), (None, None))


def by_record(kind: str) -> tuple[Codec, Binding] | tuple[None, None]:
    """Find a codec by the type of a configuration box."""
    return next((pair for pair in _BINDINGS if kind and kind == pair[1].record), (None, None))


def require(name: str) -> Codec:
    """Find a codec, or say which there are."""
    codec = lookup(name)
    if codec is None:
        known = ", ".join(codec.name for codec in CODECS)
        raise UnsupportedError(f"the codec {name!r} is not supported; choose from {known}")
    return codec


def load_all() -> None:
    """Import every codec now, so that none has to be imported on an event loop."""
    for codec in CODECS:
        codec.parser()


def recognise(head: bytes) -> tuple[Codec | None, Match]:
    """Find the codec that best fits the first bytes of a raw stream."""
    best: tuple[Codec | None, Match] = (None, Match.NO)
    for codec in CODECS:
        match = codec.parser().probe(head)
        if match > best[1]:
            best = (codec, match)
        if match is Match.CERTAIN:
            break
    return best
