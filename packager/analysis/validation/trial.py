"""Decodes a few samples of a clear track, since encryption spares what our parsers read."""

from collections import deque
from typing import Final

from packager.analysis.validation.findings import Findings
from packager.analysis.validation.subjects import StoredEntry, Undecodable
from packager.limits import MIB
from packager.mp4.tracks import StoredSample
from packager.sources.ciphertext import TrialDecoder, trial_decoder

_FIRST_TRIES: Final = 4
_LAST_TRIES: Final = 2
_LARGEST_SAMPLE: Final = 16 * MIB


class Trial:
    """Tries the start of a run of samples, its end, and ever fewer places between."""

    def __init__(self, entry: StoredEntry, decoder: TrialDecoder, findings: Findings) -> None:
        self._entry, self._decoder, self._findings = entry, decoder, findings
        self._seen = 0
        self._batch: list[tuple[StoredSample, bytes]] = []
        self._untried: deque[list[tuple[StoredSample, bytes]]] = deque(maxlen=_LAST_TRIES)
        self._tried = 0
        self._refused: list[StoredSample] = []

    def add(self, sample: StoredSample) -> None:
        """Take the next sample."""
        if not sample.is_sync or not 0 < sample.size <= _LARGEST_SAMPLE:
            return
        self._batch.append((sample, sample.read()))
        if len(self._batch) == self._decoder.length:
            self._seen += 1
            batch, self._batch = self._batch, []
            if self._seen <= _FIRST_TRIES or self._seen.bit_count() == 1:
                self._try(batch)
            else:
                self._untried.append(batch)

    def close(self) -> None:
        """End the run."""
        for batch in (*self._untried, self._batch):
            self._try(batch)
        if self._refused:
            first = self._refused[0]
            found = Undecodable(self._entry, len(self._refused), self._tried)
            self._findings.check(found, first.file.name, first)

    def _try(self, batch: list[tuple[StoredSample, bytes]]) -> None:
        self._tried += len(batch)
        refused = self._decoder.refused([data for _, data in batch])
        self._refused += [batch[place][0] for place in refused]
        if self._decoder.failed_to_open:
            self._findings.note(f"no {self._entry.format} sample could be tried for ciphertext")


def trial_for(entry: StoredEntry, findings: Findings) -> Trial | None:
    """Return a trial, if the track stands alone and FFmpeg has all that its profile allows."""
    if (
        entry.protected
        or entry.layered
        or entry.references.keys() - {"chap", "tmcd", "cdsc", "supm"}
    ):
        return None
    decoder = trial_decoder(entry.boxes)
    return Trial(entry, decoder, findings) if decoder else None
