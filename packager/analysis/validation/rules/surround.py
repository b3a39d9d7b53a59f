"""AC-4, DTS and MPEG-H"""

from packager.analysis.validation.rule import Breaches, shall
from packager.analysis.validation.subjects import AudioStart


@shall(
    "ETSI TS 103 190-2 Annex E; TS 103 491 Annex B; 23008-3 clause 20",
    "Players that start or seek here are silent until the next access point.",
)
def audio_sync(start: AudioStart) -> Breaches:
    """A sync sample is a frame that a decoder can start with."""
    if not start.is_access_point:
        yield "it is marked as sync, and a decoder cannot start with it"
