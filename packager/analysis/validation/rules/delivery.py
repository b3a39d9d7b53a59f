"""Manifest against media, for DASH and HLS"""

from collections.abc import Iterator
from fractions import Fraction

from packager.analysis.validation.codecs_strings import Fit, best_fit
from packager.analysis.validation.rule import Breaches, shall, should
from packager.analysis.validation.subjects import DeliveredManifest, DeliveredTrack, Unreadable
from packager.isobmff.audio import AudioSampleEntry
from packager.isobmff.entries import Pasp, VisualSampleEntry


def seconds(value: Fraction) -> str:
    """Spell a time for a message."""
    return f"{float(value):.6f}".rstrip("0").rstrip(".") + " s"


@shall("23009-1 5.2; RFC 8216 4", "Players cannot play the presentation, or this track of it.")
def manifest_unreadable(problem: Unreadable) -> Breaches:
    """A manifest is well formed, within the limits, and names only what it may."""
    if problem.what == "manifest":
        yield problem.cause


@shall("23009-1 5.3.9.5.3; RFC 8216 6.2.1", "Playback stalls or skips here.")
def segment_missing(problem: Unreadable) -> Breaches:
    """Each segment, part and init segment that is listed can be fetched whole."""
    if problem.what == "segment":
        yield problem.cause


@shall("23009-1 5.3.9.5.2; RFC 8216 3.3", "Players cannot set up a decoder.")
def init_missing(track: DeliveredTrack) -> Breaches:
    """A track of fragments names an init segment."""
    if track.headless:
        yield "its segments have no moov, and no init segment is named"


def _codecs(delivery: DeliveredManifest) -> Iterator[tuple[Fit, str]]:
    manifest = delivery.manifest
    lists = [(track, track.codecs.split(",")) for track in manifest.tracks if track.codecs]
    for variant in manifest.variants:
        # RFC 8216 lets the formats of subtitles go unlisted.
        groups = (manifest.groups.get(k, []) for k in variant.groups.items() if k[0] != "SUBTITLES")
        members = [variant.track, *(track for group in groups for track in group)]
        lists += [(track, list(variant.codecs)) for track in members if variant.codecs]
    for listed, strings in lists:
        for coded in delivery.tracks[listed].coded if listed in delivery.tracks else ():
            fit, true = best_fit(coded, strings)
            yield fit, f"{listed.name} is {true}, and is listed as {','.join(strings)}"


@shall(
    "RFC 6381 3; AV1 binding 5; RFC 8216 4.3.4.2",
    "Players pass over a track that they could play, or choose one that they cannot.",
)
def codecs_wrong(delivery: DeliveredManifest) -> Breaches:
    """The codecs parameter has each track's entry type and profile, and at least its level."""
    yield from (message for fit, message in _codecs(delivery) if fit is Fit.WRONG)


@should("RFC 6381 3; AV1 binding 5", "Players may pass over a track that they could play.")
def codecs_inexact(delivery: DeliveredManifest) -> Breaches:
    """The codecs parameter is exactly that of the sample entry, in its shortest form for AV1."""
    exact = set()
    loose = []
    for fit, message in _codecs(delivery):
        name = message.partition(" is ")[0]
        if fit is Fit.EXACT:
            exact.add(name)
        elif fit is Fit.LOOSE:
            loose.append((name, message))
    # One string has to serve all the entries of a track.
    yield from (message for name, message in loose if name not in exact)


@should(
    "23009-1 5.3.7.2; RFC 8216 4.3.4.2", "Players choose a track that does not suit the screen."
)
def listed_size(track: DeliveredTrack) -> Breaches:
    """The listed width and height are those of a sample entry, as coded or as displayed."""
    stated = (track.listed.width, track.listed.height)
    sizes: list[tuple[int | Fraction, int | Fraction]] = []
    for coded in track.coded:
        if isinstance(box := coded.entry.box, VisualSampleEntry):
            pasp = coded.entry.find(Pasp)
            ratio = Fraction(pasp.h_spacing or 1, pasp.v_spacing or 1) if pasp else Fraction(1)
            width, height = box.width, box.height
            sizes += [(width, height), (width * ratio, height), (width, height / ratio)]
            sizes += [d.display_size for d in coded.descriptions if d.display_size]
    if sizes and stated[0] and stated[1]:  # noqa: SIM102
        if not any(-2 < w - stated[0] < 2 and -2 < h - stated[1] < 2 for w, h in sizes):
            yield "the size is {}x{}, and the media's is {}x{}".format(*stated, *sizes[0])


@should("23009-1 5.3.7.2", "Players set up their audio output at the wrong rate.")
def listed_sample_rate(track: DeliveredTrack) -> Breaches:
    """The listed sampling rate is that of the sample entry, or twice it for SBR."""
    for coded in track.coded:
        box, stated = coded.entry.box, track.listed.sample_rate
        # The entry's field has only 16 bits.
        if isinstance(box, AudioSampleEntry) and stated and stated <= 0xFFFF and box.samplerate:
            same = (stated, stated // 2, stated * 2) if coded.entry.format == "mp4a" else (stated,)
            if box.samplerate not in same:
                yield f"the sampling rate is {stated}, and the media's is {box.samplerate}"
