"""AV1 samples as temporal units: plain OBUs (AV1 5.2), IVF, or Annex B."""

from typing import Final, NamedTuple

from packager.analysis.extraction.ivf import IvfWriter
from packager.analysis.extraction.streams import ClearFrame
from packager.analysis.extraction.writer import refuse_absent
from packager.bitstream import Buffer, obu
from packager.isobmff.av1 import Av1C
from packager.isobmff.box import Box
from packager.mp4.tree import needed

_FRAME_STARTS: Final = (obu.FRAME, obu.FRAME_HEADER)
_FRAME_PARTS: Final = (obu.TILE_GROUP, obu.REDUNDANT_FRAME_HEADER, obu.PADDING)


class _Obu(NamedTuple):
    kind: int
    extension: int
    header: bytes  # with a size, which the last OBU of a sample may lack (binding 2.4)
    payload: Buffer


def _split(data: bytes) -> list[_Obu]:
    view = memoryview(data)
    return [
        _Obu(found[0], found[1], obu.sized_header(view, found), view[found[3] : found[4]])
        for found in obu.split_obus(view)
        if found[0] != obu.TEMPORAL_DELIMITER
    ]


_DELIMITER: Final = _Obu(obu.TEMPORAL_DELIMITER, 0, obu.make_obu(obu.TEMPORAL_DELIMITER, b""), b"")


class Av1Writer(IvfWriter):
    """Puts back the temporal delimiters, and configOBUs where the samples lack them (2.3.4)."""

    FORMATS = ("obu", "ivf", "annexb")
    NAME, FOURCC = "an AV1", b"AV01"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._entry: Box | None = None
        self._configured: list[_Obu] = []
        self._due = False
        self._layers: set[int] = set()

    def convert(self, frame: ClearFrame) -> list[Buffer]:
        if frame.entry is not self._entry:
            self._entry, self._due = frame.entry, True
            self._configured = _split(needed(frame.entry, Av1C).config_obus)
        if self.selection.key_frames and not frame.sample.is_sync:
            return []
        units = _split(frame.data)
        self._layers.update(u.extension >> 3 & 3 for u in units if u.kind in _FRAME_STARTS)
        units = [unit for unit in units if self._wanted(unit)]
        if not any(unit.kind in _FRAME_STARTS for unit in units):
            return []
        if self._due or frame.sample.is_sync:
            units = self._with_configuration(units)
        self._due = False
        self.count += 1
        units.insert(0, _DELIMITER)
        if self.format == "annexb":
            return _annexb(units)
        parts = [part for unit in units for part in (unit.header, unit.payload)]
        return self._ivf(frame, parts) if self.format == "ivf" else parts

    def finish(self) -> list[Buffer]:
        refuse_absent(self.selection.layers, self._layers)
        return []

    def _wanted(self, unit: _Obu) -> bool:
        """A spatial layer may be predicted from any below it."""
        level, layers = self.selection.max_temporal_level, self.selection.layers
        if level is not None and unit.extension >> 5 > level:
            return False
        return layers is None or unit.extension >> 3 & 3 <= max(layers)

    def _with_configuration(self, units: list[_Obu]) -> list[_Obu]:
        """Metadata is lacking if the sample has none of its metadata_type."""

        def key(unit: _Obu) -> tuple[int, bytes]:
            return unit.kind, bytes(unit.payload[: unit.kind == obu.METADATA])

        present = set(map(key, units))
        lacking = [unit for unit in self._configured if key(unit) not in present]
        at = int(units[0].kind == obu.SEQUENCE_HEADER)
        return [*units[:at], *lacking, *units[at:]]


def _sized(parts: list[Buffer]) -> list[Buffer]:
    return [obu.leb128(sum(map(len, parts))), *parts]


def _annexb(units: list[_Obu]) -> list[Buffer]:
    """Each frame unit holds one frame, with the OBUs that lead up to it (B.2, B.3)."""
    frames: list[list[Buffer]] = [[]]
    left = sum(unit.kind in _FRAME_STARTS for unit in units)
    begun = False
    for unit in units:
        if begun and left and unit.kind not in _FRAME_PARTS:
            frames.append([])
            begun = False
        if unit.kind in _FRAME_STARTS:
            begun, left = True, left - 1
        first = unit.header[0] & ~obu.HAS_SIZE
        header = bytes([first, unit.extension] if first & obu.HAS_EXTENSION else [first])
        frames[-1] += _sized([header, unit.payload])
    return _sized([part for frame in frames for part in _sized(frame)])
