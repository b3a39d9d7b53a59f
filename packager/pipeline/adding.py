"""A run that adds tracks to the title in its output."""

import os
from collections.abc import Collection
from dataclasses import replace

from packager.diagnostics import RunLog
from packager.engine.extension import Extension
from packager.engine.keys import KeyGate
from packager.engine.layouts.base import Layout
from packager.engine.layouts.indexed import IndexedLayout
from packager.engine.layouts.segmented import SegmentedLayout
from packager.errors import UsageError
from packager.options.edits import renamed
from packager.options.keys import VARIABLE
from packager.options.table import Settings
from packager.pipeline.amending import Amender
from packager.pipeline.budget import LoopBudget
from packager.pipeline.run import Run
from packager.presentation.model import Presentation
from packager.sinks.choose import Target


class AddingRun(Run):
    """It must be opened before it is given tracks, as the title says how they are to be made."""

    publisher_type = Amender
    publisher: Amender
    engine: Extension

    def __init__(
        self,
        target: Target,
        layout: SegmentedLayout,
        log: RunLog,
        budget: LoopBudget,
        given: Collection[str],
    ) -> None:
        """`given` are the options that the caller has set."""
        super().__init__(target, layout, log, budget)
        self._asked, self._given = layout.settings, given

    def _key_gate(self, layout: Layout) -> KeyGate | None:
        """Keys are read once the title is known, and only once: they may come from a pipe."""
        assert isinstance(layout, SegmentedLayout)
        return super()._key_gate(layout) if layout.extends else None

    async def _take_over(self) -> None:
        title = await self.publisher.read(self.target, self._asked, self.worker)
        self.settings = _like(title, self._asked, self._given)
        first = self.engine.layout
        kind = IndexedLayout if self.settings.layout == "indexed" else SegmentedLayout
        layout = kind(self.settings, first.diagnostics, first.given_tags, extends=True)
        keys = await self.worker.run(self._key_gate, layout)
        self.engine = await self.worker.run(Extension, layout, keys, self.engine.log, title)

    async def _publish(self) -> None:
        await self.publisher.wait_for_room(0)
        # Another machine may have added to it meanwhile.
        title = await self.publisher.read(self.target, self._asked, self.worker)
        title.rename(renamed(title.naming, self._asked, self._given))
        await self.worker.run(self.engine.merge, title)
        documents = await self.worker.run(self.engine.layout.complete, title)
        await self.publisher.commit(title, documents, self.worker)


def _like(title: Presentation, settings: Settings, given: Collection[str]) -> Settings:
    """Return the settings with which new tracks are made as the title's were."""
    indexed = title.renditions[0].indexed
    if settings.layout == "indexed" and not indexed:
        raise UsageError("the title has a file for each segment; leave out the on-demand profile")
    if settings.thumbnails and not title.thumbnails:
        raise UsageError("--add cannot make thumbnails; package the title anew")
    if title.scheme and settings.encrypt not in ("none", title.scheme):
        raise UsageError(f"the title is encrypted with {title.scheme}, so new tracks must be too")
    has_keys = settings.key.value is not None or bool(settings.key_file)
    if has_keys and not title.scheme and settings.encrypt == "none":
        raise UsageError("the title is not encrypted, so keys need --encrypt cenc or cbcs")
    if title.scheme and (has_keys or os.environ.get(VARIABLE)):
        drm = settings.drm or _systems(title, bool(settings.key_file))
        settings = replace(settings, encrypt=title.scheme, drm=drm)
    texts = [each.labels for each in title.renditions if each.kind == "text"]
    if "dash_subtitles" not in given and any(labels.side_loaded for labels in texts):
        settings = replace(settings, dash_subtitles="side-loaded")
    if "hls_subtitles" not in given and any(labels.imsc for labels in texts):
        settings = replace(settings, hls_subtitles="imsc")
    return replace(
        settings,
        layout="indexed" if indexed else "segments",
        segment_template=renamed(title.naming, settings, given).segment_template,
        trick_play=settings.trick_play or any(each.trick_of for each in title.renditions),
        thumbnails=False,
    )


def _systems(title: Presentation, from_file: bool) -> tuple[str, ...]:
    """Return the title's option `drm`. A CPIX document has FairPlay's URL for each key."""
    key = next(key for each in title.renditions if (key := each.format.protection))
    return tuple(
        name if from_file and name == "fairplay" else f"{name}={url.replace(key.kid, '{kid}')}"
        for name, url, _ in key.systems
    )
