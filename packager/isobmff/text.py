"""Timed text: 14496-12 12.5 and 12.6, WebVTT and TTML by 14496-30, and 3GPP TS 26.245."""

from collections.abc import Sequence

from packager.isobmff.box import Box, Container, FullBox, Record
from packager.isobmff.entries import SampleEntry
from packager.isobmff.fields import array, blob, children, nested, sint, string, uint


class Wvtt(SampleEntry, kind="wvtt", inside="stsd"):
    """A WebVTT sample entry."""

    children: Sequence[Box] = children()


class VttString(Box):
    """A box filled by UTF-8 with no null after it (14496-30's `boxstring`)."""

    text: bytes = blob()


class VttC(VttString, kind="vttC"):
    """What precedes the first cue of a WebVTT file."""


class Vlab(VttString, kind="vlab"):
    """The label of the source, within which source IDs are unique."""


class Vttc(Container, kind="vttc"):
    """One cue of a sample."""


class Vtte(Box, kind="vtte"):
    """The whole of a sample in which no cue is shown."""


class Vtta(VttString, kind="vtta"):
    """Text between cues, such as a comment."""


class Vsid(Box, kind="vsid"):
    """A number that is the same in all the samples that one cue is spread over."""

    source_id: int = sint(32)


class Iden(VttString, kind="iden", inside="vttc"):
    """A cue's identifier."""


class Ctim(VttString, kind="ctim", inside="vttc"):
    """The time at which the sample starts, on the clock of the cue's inner timestamps."""


class Sttg(VttString, kind="sttg"):
    """A cue's settings."""


class Payl(VttString, kind="payl"):
    """A cue's text."""


class Stpp(SampleEntry, kind="stpp", inside="stsd"):
    """An XML subtitle sample entry (14496-12 12.6.3). Each string is a list, split by spaces."""

    namespace: str = string()
    schema_location: str = string()
    auxiliary_mime_types: str = string()
    children: Sequence[Box] = children()


class TextSampleEntry(SampleEntry, kind=("stxt", "sbtt"), inside="stsd"):
    """A sample entry for simple text or text subtitles (14496-12 12.5.3, 12.6.3)."""

    content_encoding: str = string()
    mime_format: str = string()
    children: Sequence[Box] = children()


class TxtC(FullBox, kind="txtC"):
    """Text that precedes that of any sync sample."""

    text_config: str = string()


class Mime(FullBox, kind="mime"):
    """The media type of the samples, with its parameters."""

    content_type: str = string()


class TextBox(Record):
    """Where text is drawn, in pixels (TS 26.245 5.16)."""

    top: int = sint(16)
    left: int = sint(16)
    bottom: int = sint(16)
    right: int = sint(16)


class TextStyle(Record):
    """The style of a run of characters (TS 26.245 5.15)."""

    start_char: int = uint(16)
    end_char: int = uint(16)
    font_id: int = uint(16, 1)
    face_style_flags: int = uint(8)  # 1 bold, 2 italic, 4 underline
    font_size: int = uint(8)
    text_color_rgba: int = uint(32, 0xFFFFFFFF)


class Tx3gFormat(Record):
    """The defaults of a 3GPP text track. FFmpeg's extradata begins with these."""

    display_flags: int = uint(32)
    horizontal_justification: int = sint(8)  # 0 left, 1 centre, -1 right
    vertical_justification: int = sint(8)  # 0 top, 1 centre, -1 bottom
    background_color_rgba: int = uint(32)
    default_text_box: TextBox = nested(TextBox)
    default_style: TextStyle = nested(TextStyle)


class Tx3g(SampleEntry, kind="tx3g", inside="stsd"):
    """A 3GPP timed text sample entry (TS 26.245 5.16)."""

    format: Tx3gFormat = nested(Tx3gFormat)
    children: Sequence[Box] = children()


class Font(Record):
    """One font of a font table."""

    font_id: int = uint(16)
    font: bytes = blob(prefix=8)


class Ftab(Box, kind="ftab", inside="tx3g"):
    """The fonts that styles refer to."""

    fonts: Sequence[Font] = array(Font, prefix=16)


class Styl(Box, kind="styl"):
    """The styles of a 3GPP text sample (TS 26.245 5.17.1.1)."""

    styles: Sequence[TextStyle] = array(TextStyle, prefix=16)
