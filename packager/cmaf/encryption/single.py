"""The encryption of one track that has no run around it."""

from collections.abc import Callable
from functools import partial

from packager.cmaf.encryption.encryptor import Encryptor
from packager.cmaf.encryption.keys import Keyring, parse_keys
from packager.cmaf.encryption.policy import Policy
from packager.cmaf.track import StreamTrack
from packager.media import Sample
from packager.values import as_seconds, as_words


def protect(
    track: StreamTrack, scheme: str, key: object, clear_lead: object, rotation: object, drm: object
) -> Callable[[Sample], None]:
    """Check a caller's options. Return what to call with the first sample of each segment."""
    policy = Policy(
        scheme,
        as_seconds(clear_lead, "clear_lead", zero=True),
        as_seconds(rotation, "key_rotation", zero=True),
        as_words(drm, "drm"),
    )
    ring = Keyring(parse_keys(as_words(key or (), "key")))
    policy.check(ring)
    track.name = f"{track.kind}1"
    ring.is_sure_of(track.name, track.kind)
    track.encryptor = Encryptor(track, policy)
    return partial(track.encryptor.begin, ring=ring)
