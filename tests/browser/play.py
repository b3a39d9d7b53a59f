"""Package recordings, play each in the players, and print each failure as it comes.

python -m tests.browser.play 0-299 412 film.mp4 folder-with-manifests
"""

import argparse
import asyncio
import shutil
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from tests.support.browser import PLAYERS
from tests.support.recordings import Recording, Truth, packaged
from tests.support.viewing import chromium, faults, firefox, lags, viewers


def prepare(subject, folder):
    """Leave a presentation in `folder`/out. This runs in a process of its own."""
    folder.mkdir(parents=True)
    if isinstance(subject, Path) and subject.is_dir():
        shutil.copytree(subject, folder / "out")
    else:
        source = subject if isinstance(subject, Path) else subject.write(folder)
        asyncio.run(packaged(source, folder / "out"))


async def run(subjects, root, options):
    totals, failed = Counter(), {}
    ahead = asyncio.Semaphore(options.pages)

    async def play(name, subject, title):
        given = isinstance(subject, Path)
        truth = Truth() if given else subject.truth
        try:
            seen = await view(name, f"{title}/out", truth.frames, 10 if given else 60)
        except TimeoutError:
            return note(subject, name, {"browser": "the page did not report"})
        facts = ""
        if seen.stage == "done" and (given or options.verbose):
            counted = given or len(seen.beeps) == len(truth.flashes)
            late = (
                [round(1000 * lag) for lag in lags(seen, truth)]
                if counted and seen.pictures
                else []
            )
            facts = (
                f"{seen.frames} frames, {seen.end:.3f} s, {len(seen.beeps)} beeps, lags {late} ms"
            )
        return note(subject, name, faults(seen, truth), facts)

    def note(subject, name, found, facts=""):
        totals.update([f"{name} {'failed' if found else 'passed'}", *found])
        if found:
            failed[getattr(subject, "seed", subject)] = None
        if found or facts:
            text = "; ".join([*(f"{k}: {v}" for k, v in found.items()), *filter(None, [facts])])
            print("FAIL" if found else "ok  ", f"{subject} | {name} | {text}", flush=True)

    async def judge(index, subject):
        title = str(getattr(subject, "seed", f"file{index}"))
        async with ahead:
            try:
                await asyncio.wrap_future(pool.submit(prepare, subject, root / title))
            except Exception as error:
                note(subject, "packager", {"package": repr(error)[:300]})
            else:
                await asyncio.gather(*(play(name, subject, title) for name in options.players))
        totals["recordings"] += 1
        if totals["recordings"] % 25 == 0:
            print(f"{totals['recordings']} done, {len(failed)} failed", flush=True)

    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        async with viewers(root, options.pages, firefox if options.firefox else chromium) as view:
            await asyncio.gather(*(judge(*pair) for pair in enumerate(subjects)))
    print(", ".join(f"{name}: {n}" for name, n in sorted(totals.items())))
    print("failed:", *sorted(failed, key=lambda key: str(key).zfill(9)) or ["none"])
    return bool(failed)


def subjects_of(word):
    first, _, last = word.partition("-")
    if (first + last).isdigit():
        return [Recording(seed) for seed in range(int(first), int(last or first) + 1)]
    return [Path(word)]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("subjects", nargs="+", type=subjects_of, metavar="SEED|FIRST-LAST|PATH")
    parser.add_argument("--players", nargs="+", choices=PLAYERS, default=list(PLAYERS))
    parser.add_argument("--pages", type=int, default=12, help="how many play at once")
    parser.add_argument("--firefox", action="store_true", help="in place of Chromium")
    parser.add_argument("--keep", type=Path, help="a new folder for the recordings and outputs")
    parser.add_argument("--verbose", action="store_true", help="also print what passes")
    options = parser.parse_args()
    subjects = list({str(s): s for group in options.subjects for s in group}.values())
    began = time.monotonic()
    with tempfile.TemporaryDirectory() as scratch:
        root = options.keep or Path(scratch)
        root.mkdir(exist_ok=True)
        status = asyncio.run(run(subjects, root, options))
    print(f"{time.monotonic() - began:.0f} s")
    return status


if __name__ == "__main__":
    sys.exit(main())
