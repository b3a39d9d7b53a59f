"""Runs the benchmarks, and prints Markdown tables: python -m tests.benchmarks [JOB...]

It needs ffmpeg on PATH to make its inputs, and about 5 GB of disk. It compares with gpac and with
Shaka's `packager` where they are on PATH.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

from tests.benchmarks import channels
from tests.benchmarks.chart import NAMES, chart
from tests.benchmarks.inputs import Inputs
from tests.benchmarks.processes import compare

#: For each job: its title, and the most that our wall time may be as a share of each peer's.
RAW = {"gpac": 0.6, "ffmpeg": None, "split": 1.5}
CONTAINER = {"gpac": 1.0, "packager": 0.6, "ffmpeg": None}
JOBS = {
    "h264": ("Raw H.264, 1080p, 10 min", RAW),
    "hevc": ("Raw HEVC, 1080p, 10 min", RAW),
    "obu": ("Raw AV1, 1080p, 10 min", RAW),
    "360p": ("Raw H.264, 360p, 60 min", {"gpac": 0.9, "ffmpeg": None, "split": None}),
    "ts": ("MPEG-TS with AAC, 1080p, 10 min", CONTAINER),
    "mp4": ("MP4 with AAC, 1080p, 10 min", CONTAINER),
    "cenc": ("The same MP4, cenc", {"packager": 0.5}),
    "cbcs": ("The same MP4, cbcs", {"packager": 0.8}),
    "clip": ("Raw H.264, 1080p, 10 s", {"python": 3.0, "gpac": None}),
}
LIVE = ("scaling", "channels", "delay", "audience", "updates")


def verdict(met):
    return "met" if met else "**missed**"


def time_job(name, inputs, rounds):
    peers = JOBS[name][1]
    if name in ("ts", "mp4", "cenc", "cbcs"):
        clip, source = inputs.container("ts" if name == "ts" else "mp4", 600)
        return compare(source, clip, 600, peers, rounds, name if name.startswith("c") else None)
    clip = (
        inputs.clip("h264", 360, 600)
        if name == "360p"
        else inputs.clip(name.replace("clip", "h264"))
    )
    seconds = {"360p": 3600, "clip": 10}.get(name, 600)
    return compare(
        inputs.repeated(clip, seconds), clip, seconds, peers, rounds * (1 + 2 * (seconds < 60))
    )


def print_job(name, costs):
    title, peers = JOBS[name]
    ours, limit = costs["cmafpack"], 100 if name in ("ts", "mp4", "cenc", "cbcs") else 64
    for tool in ("cmafpack", *peers):
        label = NAMES.get(tool, '`python -c "import asyncio"`' if tool == "python" else tool)
        if tool not in costs:
            print(f"| | {label} | not found, or failed | | | | |")
            continue
        wall, cpu, memory = costs[tool]
        share, target = f"{ours.wall / wall:.2f}", peers.get(tool)
        goal = f"{target}: {verdict(ours.wall / wall <= target)}" if target else ""
        if tool == "cmafpack":
            share, goal = "", f"{limit} MB: {verdict(memory <= limit)}"
        figures = f"{wall:.3f} | {cpu:.2f} | {memory:.0f}"
        print(
            f"| {title * (tool == 'cmafpack')} | {label} | {figures} | {share} | {goal} |",
            flush=True,
        )


def live_rows(name, inputs, rounds):
    """Yield what was measured, the result, the target and whether it is met."""
    run = channels.in_a_process
    if name == "scaling":
        clip = inputs.clip("h264", 360, 600)
        short, long = (
            compare(inputs.repeated(clip, s), clip, s, (), rounds)["cmafpack"] for s in (360, 3600)
        )
        times, memories = long.wall / short.wall, long.memory / short.memory
        result = f"{times:.1f} times the time, {memories:.2f} times the memory"
        yield (
            "360p for 60 min against 6 min",
            result,
            "11, and 1.1",
            times <= 11 and memories <= 1.1,
        )
    elif name == "channels":
        for count in (100, 200):
            found = run(channels.many, inputs.clip(kbits=6000), count)
            result = f"loop lag {1000 * found.lag:.1f} ms at p99, {found.load:.0%} of the core; "
            result += f"{1000 * found.filling:.0f} ms while the windows fill"
            met = found.lag < 0.02 and found.behind < 0.5
            yield f"{count} channels of 1080p30 at 6 Mbit/s", result, "20 ms", met
    elif name == "delay":
        found = run(channels.chunk_delay, inputs.clip(kbits=6000, frames=("-bf", 0)))
        result = f"{1000 * found.delay:.1f} ms at p99"
        yield "Last byte needed to chunk at a client", result, "5 ms", found.delay <= 0.005
    elif name == "audience":
        found = run(channels.audience, inputs.clip(kbits=6000, frames=("-bf", 0)), 500)
        result = f"{found.late} of {found.parts} parts late, the slowest after "
        result += f"{1000 * found.worst:.0f} ms, {found.load:.0%} of a core"
        yield "500 LL-HLS clients at 6 Mbit/s", result, "none late", not found.late
    else:
        for title, arguments, target in (
            ("A sliding window after a day, against a minute", ("live", 60, 24), "the same cost"),
            ("A low-latency event after six hours, likewise", ("low-latency", 0, 6), "not rebuilt"),
        ):
            found = run(channels.update_cost, *arguments)
            time, calls = (a / b for a, b in zip(found.late, found.early, strict=True))
            # An event's playlist grows, and a sink must copy all of it however it was made.
            met = calls <= 1.05 and (time <= 1.25 or target == "not rebuilt")
            yield title, f"{time:.2f} times the CPU time, {calls:.2f} times the calls", target, met


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=", ".join([*JOBS, *LIVE]))
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--folder", type=Path, help="keep the inputs here, for later runs")
    parser.add_argument("--chart", type=Path, help="write an SVG chart")
    arguments = parser.parse_args()
    wanted = arguments.jobs or [*JOBS, *LIVE]
    if unknown := set(wanted) - {*JOBS, *LIVE}:
        parser.error(f"no such job: {', '.join(unknown)}")
    subprocess.run(["cmafpack", "--version"], check=True)
    with tempfile.TemporaryDirectory() as temporary:
        folder = (arguments.folder or Path(temporary)).resolve()
        folder.mkdir(exist_ok=True)
        inputs, results = Inputs(folder), {}
        print(
            "\n| Job | Tool | Wall, s | CPU, s | Peak, MB | Our share | Target |\n"
            + "|---" * 7
            + "|"
        )
        for name in filter(JOBS.__contains__, wanted):
            results[JOBS[name][0]] = costs = time_job(name, inputs, arguments.rounds)
            print_job(name, costs)
        print("\n| Measure | Result | Target |\n|---|---|---|")
        for name in filter(LIVE.__contains__, wanted):
            for title, result, target, met in live_rows(name, inputs, arguments.rounds):
                print(f"| {title} | {result} | {target}: {verdict(met)} |", flush=True)
    if arguments.chart:
        arguments.chart.write_text(chart(results))


if __name__ == "__main__":
    main()
