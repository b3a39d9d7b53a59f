"""The keys of a run, and the chunks that wait for them."""

import asyncio
from collections import deque
from typing import Final

from packager import limits
from packager.cmaf.encryption.encryptor import Encryptor
from packager.cmaf.encryption.keys import Keyring
from packager.cmaf.encryption.policy import Policy
from packager.cmaf.segmenter import Chunk
from packager.cmaf.track import MediaTrack, StreamTrack
from packager.errors import OutputError, UsageError
from packager.media import Description
from packager.options.keys import KeyCallback, answered_keys, given_keys
from packager.options.table import Settings
from packager.pipeline.layouts.base import Layout

#: Key periods that are remembered. One track may be this far behind another.
_PERIODS: Final = 4096
#: Segments that a live channel holds back while it cannot tell whether a track has a key.
_LIVE_PATIENCE: Final = 8


class Protector:
    """Stands between the conductor and the layout, and lets no chunk by without its key."""

    def __init__(self, settings: Settings, layout: Layout, output: str) -> None:
        if settings.split != "none":
            raise UsageError("a stream that --split divides cannot be encrypted")
        if settings.clear_lead and layout.one_file and not settings.fragmented:
            raise UsageError("a clear lead in an .mp4 file needs --fragmented")
        self._settings = settings
        self._layout = layout
        self._policy = Policy(
            settings.encrypt, settings.clear_lead, settings.key_rotation, settings.drm
        )
        given = given_keys(settings, output)
        self._ring = given if isinstance(given, Keyring) else None
        self._callback: KeyCallback | None = None if isinstance(given, Keyring) else given
        if self._ring is not None:
            self._policy.check(self._ring)
        self._rings: dict[int, Keyring] = {}  # the callback's answers, by period
        self._wanted: int | None = None  # the period that the first chunk waits for
        self._ahead: tuple[int, asyncio.Task[Keyring | None]] | None = None
        self._lock = asyncio.Lock()
        self._names: set[str] = set()
        self._unproven: dict[MediaTrack, Description | None] = {}  # not yet known to have a key
        self._waiting: deque[tuple[MediaTrack, Chunk]] = deque()
        self._held_bytes = self._held_segments = 0
        self._patient = True

    def admit(self, track: StreamTrack, name: str) -> None:
        """Take a new track. Raise if it is already plain that it cannot be encrypted."""
        track.encryptor = Encryptor(track, self._policy, self._layout.one_file)
        if self._ring is None or not self._ring.is_sure_of(name, track.kind):
            self._unproven[track] = None
        self._names.add(name)

    def add(self, track: MediaTrack, chunk: Chunk) -> None:
        """Take a chunk of audio or video, and pass on all that can go."""
        if self._unproven and chunk.samples:
            if track in self._unproven:
                self._unproven[track] = chunk.samples[0].description
            self._held_bytes += sum([sample.size for sample in chunk.samples])
            self._held_segments += chunk.starts_segment
        self._waiting.append((track, chunk))
        self._release()

    async def fetch(self, last: bool = False) -> bool:
        """Ask the callback for what chunks wait for. Say whether it was asked."""
        if last:
            self._patient = False
            self._release()
        if self._wanted is None:
            return False
        async with self._lock:
            while (period := self._wanted) is not None:
                ahead, ring = self._ahead, None
                if ahead is not None and ahead[0] == period:
                    ring = await asyncio.shield(ahead[1])
                self._rings[period] = ring or await self._ask(period)
                self._wanted = None
                if len(self._rings) > _PERIODS:
                    del self._rings[next(iter(self._rings))]
                if self._settings.live and self._policy.rotation:
                    await self.close()
                    self._ahead = (period + 1, asyncio.create_task(self._ask_early(period + 1)))
                self._release()
        return True

    async def close(self) -> None:
        """End a call that is under way."""
        ahead, self._ahead = self._ahead, None
        if ahead is not None and ahead[1].cancel():
            await asyncio.wait([ahead[1]])

    def _release(self) -> None:
        waiting = self._waiting
        while waiting:
            track, chunk = waiting[0]
            encryptor = track.encryptor
            assert encryptor is not None
            if chunk.starts_segment:
                period = self._policy.period(encryptor.start_of(chunk.samples[0]))
                ring = self._ring or self._rings.get(period)
                if ring is None:
                    self._wanted = period
                    return
                if not self._all_have_keys(ring):
                    return
                encryptor.begin(chunk.samples[0], ring)
            waiting.popleft()
            self._layout.add(track, chunk)

    def _all_have_keys(self, ring: Keyring) -> bool:
        """Raise if a track has none. Return False to wait for a track whose format decides."""
        for track, description in list(self._unproven.items()):
            if description is not None:
                ring.keys_of(track.name, description)
            if description is not None or ring.is_sure_of(track.name, track.kind):
                del self._unproven[track]
        for scope in ring.scopes:
            if scope.name and scope.name not in self._names:
                self._layout.diagnostics.warn(f"a key is for {scope.name}, which does not exist")
        overdue = self._settings.live and self._held_segments > _LIVE_PATIENCE
        if overdue or self._held_bytes > limits.WAITING_BYTES:
            self._patient = False
        return not (self._unproven and self._patient)

    async def _ask(self, period: int) -> Keyring:
        assert self._callback is not None
        failure = f"there are no keys for period {period}: the callback"
        limit = asyncio.timeout(float(self._settings.input_timeout))
        try:
            async with limit:
                answer = await self._callback(period)
        except Exception as error:
            # Its message may quote a key server's answer.
            cause = "took too long" if limit.expired() else f"raised {type(error).__name__}"
            raise OutputError(f"{failure} {cause}") from None
        ring = answered_keys(answer, self._policy.scheme)
        self._policy.check(ring, for_one_period=True)
        return ring

    async def _ask_early(self, period: int) -> Keyring | None:
        """A channel need not wait for the next keys. After a failure they are asked for again."""
        try:
            return await self._ask(period)
        except (OutputError, UsageError) as error:
            self._layout.diagnostics.warn(f"{error}; it will be tried again", kind="early keys")
            return None
