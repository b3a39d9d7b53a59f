"""Takes items out of a file. A stored name is never a path, and no file is ever replaced."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from unicodedata import normalize

from packager.analysis.extraction.streams import check_boxes
from packager.diagnostics import Diagnostics
from packager.errors import InputError, UnsupportedError, UsageError
from packager.files import explained, output_stream
from packager.isobmff.reader import faults, spell
from packager.mp4.files import MediaFile
from packager.mp4.items import Item, items_of


def extract_items(
    file: MediaFile,
    name: str | None,
    target: str,
    check: Callable[[], None],
    diagnostics: Diagnostics,
) -> int:
    """Write the item of a name or ID to a file, or with no name all items to a folder."""
    if next(file.headers(), None) is None or next(file.headers()).cause:
        raise InputError(f"{file.name} is not an MP4 file, and only those have items")
    check_boxes(file)
    for fault in faults(list(file.boxes("meta"))):
        raise InputError(f"{file.name}: {fault}")
    if not (items := items_of(file)):
        raise InputError(f"{file.name} has no items")
    if name is not None:
        item = _named(items, name)
        if os.path.isfile(target) and target != "-":
            raise UsageError(f"{target} exists, and an item replaces no file; name another")
        with output_stream(target) as (output, _):
            output.writelines(_blocks(item, check, diagnostics))
        return 1
    if target == "-" or (os.path.lexists(target) and not os.path.isdir(target)):
        raise UsageError(f"--items writes to a folder, and {target} is not one; --item takes one")
    paths = [Path(target, name) for name in _file_names(items)]
    for path in filter(os.path.lexists, paths):
        raise UsageError(f"{spell(str(path))} exists, and an item replaces no file")
    written: list[Path] = []
    try:
        with explained("write to", target):
            os.makedirs(target, exist_ok=True)
            for item, path in zip(items, paths, strict=True):
                with open(path, "xb") as output:
                    written.append(path)
                    output.writelines(_blocks(item, check, diagnostics))
    except BaseException:
        for path in written:
            with suppress(OSError):
                path.unlink()
        raise
    return len(items)


def _named(items: list[Item], name: str) -> Item:
    wanted = normalize("NFC", name)
    found = [item for item in items if normalize("NFC", item.info.item_name) == wanted]
    found = found or [item for item in items if str(item.info.item_id) == name][:1]
    if len(found) != 1:
        known = ", ".join(f"{i.item_id} ({spell(i.item_name or i.item_type)})" for _, i in items)
        raise UsageError(f"{len(found) or 'no'} items are named {name!r}; the items are {known}")
    return found[0]


def _file_names(items: list[Item]) -> list[str]:
    """Return names that are visible, safe on any system, and distinct even if case is ignored."""
    names: dict[str, str] = {}
    for place, (_, info) in enumerate(items, 1):
        base = re.split(r"[/\\]", normalize("NFC", info.item_name))[-1]
        base = "".join(c if c.isprintable() and c not in ':*?"<>|' else "_" for c in base)
        base = base.encode()[-200:].decode(errors="ignore").lstrip(". -").rstrip(". ")
        base = base or f"item-{info.item_id}"
        while base.casefold() in names:
            base = f"{place}-{base}"
        names[base.casefold()] = base
    return list(names.values())


def _blocks(item: Item, check: Callable[[], None], diagnostics: Diagnostics) -> Iterator[bytes]:
    info = item.info
    if info.item_protection_index:
        raise UnsupportedError(f"item {info.item_id} is protected, and cannot be decrypted")
    if info.content_encoding:
        encoding = spell(info.content_encoding)
        diagnostics.warn(f"item {info.item_id} is written as it is stored, in {encoding}")
    for block in item.blocks():
        check()
        yield block
