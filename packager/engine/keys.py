"""Chunks that wait for their keys."""

from collections import deque
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Final

from packager import limits
from packager.cmaf.encryption.encryptor import Encryptor
from packager.cmaf.encryption.keys import Keyring
from packager.cmaf.encryption.policy import Policy
from packager.cmaf.segmenter import Chunk
from packager.cmaf.track import MediaTrack
from packager.codecs import Codec
from packager.diagnostics import Diagnostics
from packager.engine.layouts.base import Layout
from packager.errors import UsageError
from packager.media import Description
from packager.values import check_names

#: Key periods that are remembered. One track may be this far behind another.
_PERIODS: Final = 4096
#: Segments that a live channel holds back while it cannot tell whether a track has a key.
_LIVE_PATIENCE: Final = 8
_Write = Callable[[MediaTrack, Chunk], None]


class KeyGate:
    """Lets no chunk through to the layout without its key."""

    def __init__(self, layout: Layout, ring: Keyring | None) -> None:
        """With no `ring`, the keys of each period are supplied when they are `wanted`."""
        settings = self._settings = layout.settings
        if settings.clear_lead and layout.one_file and not settings.fragmented:
            raise UsageError("a clear lead in an .mp4 file needs --fragmented")
        self.policy = Policy(
            settings.encrypt, settings.clear_lead, settings.key_rotation, settings.drm
        )
        self.wanted: int | None = None  # the period that the first chunk waits for
        self._layout = layout
        self._ring = ring
        if ring is not None:
            self.policy.check(ring)
            self._tell_of_unused(ring)
        self._rings: dict[int, Keyring] = {}  # by period
        self._unproven: dict[MediaTrack, Description | None] = {}  # not yet known to have a key
        self._waiting: deque[tuple[MediaTrack, Chunk, _Write]] = deque()
        self._held_bytes = self._held_segments = 0
        self._patient = True

    def encryptor(self, name: str, codec: Codec, diagnostics: Diagnostics) -> Encryptor:
        """Return that of a new track. Raise if its codec cannot be encrypted."""
        return Encryptor(name, codec, diagnostics, self.policy, self._layout.one_file)

    def check_clear(self, tracks: Sequence[MediaTrack]) -> None:
        """Refuse a list of clear tracks that cannot be what was meant."""
        clear = {word.lower() for word in self._settings.clear_tracks}
        names = [name.lower() for name in self._layout.presentation.order]
        check_names(sorted(clear), ["video", "audio", *names], "track to leave clear")
        keyed = {scope.name or scope.kind for scope in (self._ring.scopes if self._ring else ())}
        for word in sorted(clear & keyed):
            self._layout.diagnostics.warn(f"{word} is left clear, so its key is not used")
        if clear and not (self._settings.add or any(track.encryptor for track in tracks)):
            raise UsageError("every track is left clear, so nothing would be encrypted")

    def admit(self, track: MediaTrack) -> None:
        """Take a new track. Raise if it is already plain that it has no key."""
        if track.encryptor and not (self._ring and self._ring.is_sure_of(track.name, track.kind)):
            self._unproven[track] = None

    def add(self, track: MediaTrack, chunk: Chunk, write: _Write) -> None:
        """Take a chunk of audio or video with what will write it, and pass on all that can go."""
        if self._unproven and chunk.samples:
            if track in self._unproven:
                self._unproven[track] = chunk.samples[0].description
            self._held_bytes += sum([sample.size for sample in chunk.samples])
            self._held_segments += chunk.starts_segment
        self._waiting.append((track, chunk, write))
        self._release()

    def supply(self, period: int, ring: Keyring) -> None:
        """Take the keys of a period."""
        self._rings[period], self.wanted = ring, None
        self._tell_of_unused(ring)
        if len(self._rings) > _PERIODS:
            del self._rings[next(iter(self._rings))]
        self._release()

    def stop_waiting(self) -> None:
        """Hear that no more tracks will show their formats."""
        self._patient = False
        self._release()

    def _tell_of_unused(self, ring: Keyring) -> None:
        for key in ring.by_id.values():
            for what in (*key.unused, *self.policy.unused(key)):
                self._layout.diagnostics.warn(f"the CPIX document's {what}")

    def _release(self) -> None:
        waiting = self._waiting
        while waiting:
            track, chunk, write = waiting[0]
            if chunk.starts_segment:
                start = Fraction(chunk.samples[0].dts, track.timescale)
                period = self.policy.period(start)
                ring = self._ring or self._rings.get(period)
                if ring is None:
                    self.wanted = period
                    return
                if not self._all_have_keys(ring):
                    return
                if track.encryptor:
                    track.encryptor.begin(chunk.samples[0], start, ring)
            waiting.popleft()
            write(track, chunk)

    def _all_have_keys(self, ring: Keyring) -> bool:
        """Raise if a track has none. Return False to wait for a track whose format decides."""
        for track, description in list(self._unproven.items()):
            if description is not None:
                ring.keys_of(track.name, description)
            if description is not None or ring.is_sure_of(track.name, track.kind):
                del self._unproven[track]
        for scope in ring.scopes:
            if scope.name and scope.name not in map(str.lower, self._layout.presentation.order):
                if not (scope.kind or self._layout.presentation.is_named):
                    raise UsageError(
                        f"a key is for {scope.name}, which is none of video, audio, sd, hd and "
                        "uhd, and no track has been given that --name"
                    )
                self._layout.diagnostics.warn(f"a key is for {scope.name}, which does not exist")
        overdue = self._settings.live and self._held_segments > _LIVE_PATIENCE
        if overdue or self._held_bytes > limits.WAITING_BYTES:
            self._patient = False
        return not (self._unproven and self._patient)
