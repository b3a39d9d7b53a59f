"""Which channel goes to which speaker, as a chnl box states it (14496-12 12.2.4)."""

from typing import Final

from packager.codecs import require
from packager.codecs.audio.aac_family import FamilyConfig, read_config
from packager.codecs.audio.base import CICP_SCHEME
from packager.isobmff.audio import Dac3, Dec3, DOps, Esds
from packager.isobmff.sound import Chnl, Speaker
from packager.media import Description

#: OutputChannelPosition of ISO/IEC 23091-3.
_POSITIONS: Final = {
    name: number
    for number, name in enumerate(("L", "R", "C", "LFE", "Ls", "Rs", "Lc", "Rc", "Lb", "Rb", "Cs"))
}
#: By acmod (ETSI TS 102 366 Table 4.3). Two programmes in mono have no layout.
_AC3: Final = ("", "C", "L R", "L C R", "L R Cs", "L C R Cs", "L R Ls Rs", "L C R Ls Rs")
#: By the count of channels (RFC 7845 5.1.1.2).
_OPUS: Final = {
    3: "L C R",
    4: "L R Ls Rs",
    5: "L C R Ls Rs",
    6: "L C R Ls Rs LFE",
    7: "L C R Ls Rs Cs LFE",
    8: "L C R Ls Rs Lb Rb LFE",
}
#: RFC 9639 9.1.3.
_FLAC: Final = {
    3: "L R C",
    4: "L R Ls Rs",
    5: "L R C Ls Rs",
    6: "L R C LFE Ls Rs",
    7: "L R C LFE Cs Ls Rs",
    8: "L R C LFE Lb Rb Ls Rs",
}
_DEFINED: Final = {"C": 1, "L R": 2}


def channel_layout(description: Description) -> Chnl | None:
    """Return the box for an audio track, or None if its configuration names no speakers."""
    esds = description.entry.find(Esds)
    if description.codec == "aac" and esds and esds.decoder_config:
        specific = getattr(esds.decoder_config.descriptors[0], "data", b"")
        config = read_config(specific)
        # The values of channelConfiguration are those of ChannelConfiguration.
        if isinstance(config, FamilyConfig):
            layout = config.layout
        else:
            layout = 2 if config.ps else config.channel_configuration
        return Chnl(defined_layout=layout) if layout else None
    if require(description.codec).takes_entry:  # its channels are in an order of its own
        stated = [int(p.value) for p in description.properties if p.scheme == CICP_SCHEME]
        return Chnl(defined_layout=stated[0]) if any(stated) else None
    names = _names(description)
    if names in _DEFINED:
        return Chnl(defined_layout=_DEFINED[names])
    speakers = [Speaker(speaker_position=_POSITIONS[name]) for name in names.split()]
    return Chnl(speakers=speakers) if speakers else None


def _names(description: Description) -> str:
    assert description.audio is not None
    entry, channels = description.entry, description.audio.channels
    dec3, opus = entry.find(Dec3), entry.find(DOps)
    if dec3 and dec3.substreams[0].num_dep_sub:
        return ""
    if core := dec3.substreams[0] if dec3 else entry.find(Dac3):
        return _AC3[core.acmod] + " LFE" * core.lfeon if core.acmod else ""
    if opus and opus.channel_mapping_family > 1:
        return ""
    return {1: "C", 2: "L R"}.get(channels) or (_OPUS if opus else _FLAC).get(channels, "")
