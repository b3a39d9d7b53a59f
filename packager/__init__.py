"""A streaming packager: raw video or any container in, CMAF with DASH and HLS out.

The names in `__all__` are the public interface. Everything else is internal.
"""

import logging
import sys
from importlib import import_module
from typing import TYPE_CHECKING

from packager.errors import InputError, OutputError, PackagerError, UnsupportedError, UsageError
from packager.version import VERSION

if TYPE_CHECKING:
    from packager import boxes, events
    from packager.analysis.extraction.run import extract
    from packager.analysis.inspection import inspect
    from packager.analysis.validation.run import validate
    from packager.cmaf.muxer import Fragment, InitSegment
    from packager.engine.fragmenter import Fragmenter
    from packager.engine.report import Report, Stats, TrackReport, TrackStats
    from packager.ingest.publisher import Publisher
    from packager.ingest.server import Ingest
    from packager.options.inputs import Input
    from packager.origin.live import Origin, OriginRequest
    from packager.origin.signing import TokenSigner
    from packager.pipeline.channel import Channel
    from packager.pipeline.dispatch import package
    from packager.pipeline.editing import edit
    from packager.pipeline.inlet import Inlet
    from packager.pipeline.live_text import SubtitleWriter
    from packager.pipeline.session import MetadataWriter, Session, Track
    from packager.sinks.base import Sink
    from packager.sinks.memory import MemorySink

__version__ = VERSION
__all__ = [
    "Channel",
    "Fragment",
    "Fragmenter",
    "Ingest",
    "InitSegment",
    "Inlet",
    "Input",
    "InputError",
    "MemorySink",
    "MetadataWriter",
    "Origin",
    "OriginRequest",
    "OutputError",
    "PackagerError",
    "Publisher",
    "Report",
    "Session",
    "Sink",
    "Stats",
    "SubtitleWriter",
    "TokenSigner",
    "Track",
    "TrackReport",
    "TrackStats",
    "UnsupportedError",
    "UsageError",
    "boxes",
    "edit",
    "events",
    "extract",
    "inspect",
    "package",
    "validate",
]

# Each is imported when first used, so that a program pays only for what it calls.
_HOMES = {
    "analysis.extraction.run": ("extract",),
    "analysis.inspection": ("inspect",),
    "analysis.validation.run": ("validate",),
    "cmaf.muxer": ("Fragment", "InitSegment"),
    "engine.fragmenter": ("Fragmenter",),
    "ingest.publisher": ("Publisher",),
    "ingest.server": ("Ingest",),
    "origin.live": ("Origin", "OriginRequest"),
    "origin.signing": ("TokenSigner",),
    "options.inputs": ("Input",),
    "pipeline.live_text": ("SubtitleWriter",),
    "pipeline.dispatch": ("package",),
    "engine.report": ("Report", "Stats", "TrackReport", "TrackStats"),
    "pipeline.channel": ("Channel",),
    "pipeline.editing": ("edit",),
    "pipeline.inlet": ("Inlet",),
    "pipeline.session": ("MetadataWriter", "Session", "Track"),
    "sinks.base": ("Sink",),
    "sinks.memory": ("MemorySink",),
}

logging.getLogger(__name__).addHandler(logging.NullHandler())

if not TYPE_CHECKING:

    def __getattr__(name):
        if name in ("boxes", "events"):
            return import_module(f"{__name__}.{name}")
        for home, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(import_module(f"{__name__}.{home}"), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__():
        return sorted({*globals(), *__all__})

    if "asyncio" in sys.modules:  # or the first call would import these on the event loop
        __getattr__("package")
        __getattr__("Session")
