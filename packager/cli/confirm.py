"""Asking the person at a terminal before tracks are removed."""

import asyncio
import os
import sys
from contextlib import suppress

from packager.cli.terminal import printable


async def confirm_removal(tracks: list[str], output: str) -> bool:
    """Ask if standard input and standard error are a terminal. Elsewhere the answer is yes."""
    if not (os.isatty(0) and sys.stderr.isatty()):
        return True
    question = f"replacing the presentation in {output} removes {', '.join(tracks)}; go on? [y/N] "
    print(f"cmafpack: {printable(question)}", end="", file=sys.stderr, flush=True)
    # A thread that reads could not be interrupted.
    loop, typed = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(0, typed.set)
    try:
        await typed.wait()
    finally:
        loop.remove_reader(0)
    with suppress(OSError):
        return os.read(0, 4096).strip().lower() in (b"y", b"yes")
    return False
