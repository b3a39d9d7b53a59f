"""Which class extracts which sample entry. Each is imported when first needed."""

from importlib import import_module
from typing import Any, Final

from packager.analysis.extraction.reconstruction import Reconstruction
from packager.analysis.extraction.streams import Stream
from packager.analysis.extraction.writer import Writer
from packager.errors import UnsupportedError
from packager.isobmff.reader import spell

#: NAL codecs, as module.Class, with the types of their sample entries.
RECONSTRUCTIONS: Final = {
    "avc_layers.LayeredAvcReconstruction": (
        *("avc1", "avc2", "avc3", "avc4", "dva1", "dvav"),
        *("svc1", "svc2", "mvc1", "mvc2", "mvc3", "mvc4"),
    ),
    "hevc.HevcReconstruction": (
        *("hvc1", "hev1", "dvh1", "dvhe", "hvc2", "hev2", "hvc3", "hev3"),
        *("lhv1", "lhe1", "hvt1", "hvt2", "hvt3", "lht1"),
    ),
    "vvc.VvcReconstruction": ("vvc1", "vvi1", "vvs1", "vvcN"),
    "evc.EvcReconstruction": ("evc1",),
    "evc.LcevcReconstruction": ("lvc1",),
}
#: All other codecs.
WRITERS: Final = {
    "av1.Av1Writer": ("av01", "dav1"),
    "audio.MpegAudioWriter": ("mp4a", ".mp3"),
    "audio.Ac3Writer": ("ac-3", "ec-3"),
    "audio.FlacWriter": ("fLaC",),
    "ogg.OpusWriter": ("Opus",),
    "text.TextTrackWriter": ("wvtt", "stpp", "tx3g"),
}


def _find(table: dict[str, Any], stream: Stream) -> Any:
    for name, kinds in table.items():
        if stream.format in kinds:
            module, _, attribute = name.partition(".")
            return getattr(import_module(f"{__package__}.{module}"), attribute)
    raise UnsupportedError(
        f"track {stream.name} holds {spell(stream.format)}, which cannot be extracted"
    )


def reconstruction_for(stream: Stream) -> type[Reconstruction]:
    """Return the rules of a track's NAL codec."""
    found: type[Reconstruction] = _find(RECONSTRUCTIONS, stream)
    return found


def writer_for(stream: Stream) -> type[Writer]:
    """Return what writes a track."""
    nal = tuple(kind for kinds in RECONSTRUCTIONS.values() for kind in kinds)
    found: type[Writer] = _find({"annexb.AnnexBWriter": nal, **WRITERS}, stream)
    return found
