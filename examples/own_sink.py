"""Keep a presentation in a place of your own: here, a table of an SQLite database.

Usage: python examples/own_sink.py [DATABASE]
"""

import asyncio
import sqlite3
import sys
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import packager

CLIP = Path(__file__).with_name("clip.h264")


class DatabaseSink(packager.Sink):
    parallel = 1  # SQLite has one writer at a time

    def __init__(self, path: str) -> None:
        self.path = path

    async def open(self) -> None:
        await self.ask("CREATE TABLE IF NOT EXISTS files (name TEXT PRIMARY KEY, data BLOB)")

    async def put(self, name: str, parts: Sequence[bytes | bytearray | memoryview]) -> None:
        await self.ask("REPLACE INTO files VALUES (?, ?)", name, b"".join(parts))

    async def get(self, name: str) -> bytes | None:
        return await self.ask("SELECT data FROM files WHERE name = ?", name)

    async def delete(self, name: str) -> None:
        await self.ask("DELETE FROM files WHERE name = ?", name)

    async def ask(self, statement: str, *values: object) -> bytes | None:
        """Run one transaction on a thread, since a sink must not block the event loop."""

        def run() -> bytes | None:
            with closing(sqlite3.connect(self.path)) as database, database:
                row = database.execute(statement, values).fetchone()
                return row[0] if row else None

        return await asyncio.to_thread(run)


async def main(path: str) -> None:
    report = await packager.package([CLIP], DatabaseSink(path))
    print(f"{report.duration:.2f} s stored in {path}")


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1] if len(sys.argv) > 1 else "media.sqlite"))
