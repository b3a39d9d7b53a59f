"""`cmafpack batch`, on this machine and on a Dask cluster."""

import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import pytest

from packager import Input
from packager.batch.catalogue import read_batch
from packager.batch.receipts import job_digest
from packager.batch.work import run_job
from packager.cli import main
from packager.options.table import Option, Settings
from packager.values import as_text
from packager.worker import Worker
from tests.support import output as o
from tests.support.live import free_port
from tests.support.servers import Bucket, is_listening, nginx, wait_until

KID, KEY = "0123456789abcdef0123456789abcdef", "fedcba9876543210fedcba9876543210"


def batch_file(folder, jobs, top=""):
    shutil.copy(o.CLIP, folder / "a.h264")
    tables = (f'[[jobs]]\ninputs = ["{source}"]\noutput = "{output}"\n' for source, output in jobs)
    (folder / "jobs.toml").write_text(f"{top}\n" + "".join(tables))
    return folder / "jobs.toml"


def statuses(path):
    return [run_job(job).status for job in read_batch(path)]


def media(folder):
    return {name: data for name, data in o.tree(folder).items() if not name.endswith("done.json")}


def test_a_bad_job_fails_alone_and_finished_ones_are_skipped(tmp_path):
    jobs = [("a.h264", "out/a"), ("jobs.toml", "out/bad"), ("a.h264", "out/b.mp4")]
    path = batch_file(tmp_path, jobs, "segment_duration = 6")
    path.write_text(path.read_text() + "segment_duration = 1\nfragmented = true\n")
    first, second = o.cmafpack("batch", path), o.cmafpack("batch", path, "--json")
    assert (first.returncode, second.returncode) == (1, 1)
    rows = [line.split()[:2] for line in first.stdout.decode().splitlines()]
    assert rows[1:4] == [["out/a", "done"], ["out/bad", "failed"], ["out/b.mp4", "done"]]
    assert b"[3/3]" in first.stderr and b"error: out/bad: " in first.stderr
    told = json.loads(second.stdout)
    assert [job["status"] for job in told["jobs"]] == ["skipped", "failed", "skipped"]
    assert (told["skipped"], told["jobs"][0]["duration"]) == (2, 6)
    assert len(o.track_pieces(o.tree(tmp_path / "out/a"))) == 2
    assert (tmp_path / "out/b.mp4").read_bytes().count(b"moof") > 1


@pytest.mark.parametrize("output", ["out", "out.mp4"])
def test_any_change_has_a_job_done_again(tmp_path, output):
    path = batch_file(tmp_path, [("a.h264", output)], 'profile = "mine.toml"')
    (tmp_path / "mine.toml").write_text("segment_duration = 2")
    piece = tmp_path / ("out/video1/2.m4s" if output == "out" else output)
    for change in (
        lambda: None,
        lambda: (tmp_path / "a.h264").write_bytes(o.CLIP.read_bytes() * 2),
        lambda: (tmp_path / "mine.toml").write_text("segment_duration = 3"),
        lambda: path.write_text("frame_rate = 30\n" + path.read_text()),
        lambda: piece.write_bytes(piece.read_bytes()[:-1]),
        piece.unlink,
        lambda: next(tmp_path.rglob(".*done.json")).write_text("[1"),
    ):
        change()
        assert statuses(path) + statuses(path) == ["done", "skipped"]


def test_options_that_do_not_change_the_output_cost_no_work(tmp_path):
    path = batch_file(tmp_path, [("a.h264", "out")])
    assert statuses(path) == ["done"]
    path.write_text("input_timeout = 7\nfragmented = false\n" + path.read_text())
    assert statuses(path) == ["skipped"]


@pytest.mark.parametrize("base", [Settings, Input])
async def test_a_later_option_counts_only_when_it_is_set(tmp_path, base):
    @dataclass(frozen=True)
    class Later(base):
        word: str = Option(as_text, default="")()
        file: str = Option(as_text, default="", names_file=True)()
        idle: str = Option(as_text, default="", in_receipt=False)()

    async def digest(**values):
        if base is Settings:
            return await job_digest(job, Later(**values), worker)
        later = replace(job, inputs=[Later(job.inputs[0].location, **values)])
        return await job_digest(later, Settings(), worker)

    (job,), worker = read_batch(batch_file(tmp_path, [("a.h264", "out")])), Worker("test")
    before = await job_digest(job, job.settings(), worker)
    assert before == await digest() == await digest(idle="set")
    seen = {before, await digest(word="one"), await digest(word="two")}
    for text in ("one", "two"):
        (tmp_path / "file").write_text(text)
        seen.add(await digest(file=str(tmp_path / "file")))
    await worker.close()
    assert len(seen) == 5


def test_a_damaged_job_is_shown_so_when_it_is_done_and_when_it_is_skipped(tmp_path):
    path = batch_file(tmp_path, [("a.h264", "out/a"), ("b.h264", "out/b")])
    clip = o.CLIP.read_bytes()
    (tmp_path / "b.h264").write_bytes(clip + b"\0\0\1\x67\xff" + clip)  # a broken SPS
    first, second = (o.cmafpack("batch", path, "--workers=1") for _ in range(2))
    for done, status in ((first, "done"), (second, "skipped")):
        rows = done.stdout.decode().splitlines()
        assert done.returncode == 0 and "damaged" not in rows[1]
        assert f"{status} (damaged)" in rows[2] and rows[3].endswith("; 1 damaged")
        assert f"[2/2] {status} (damaged) out/b".encode() in done.stderr
    told = json.loads(o.cmafpack("batch", path, "--json").stdout)
    sound, damaged = told["jobs"]
    assert (told["skipped"], told["damaged"], damaged["status"]) == (2, 1, "skipped")
    assert (sound["damaged"], sound["warnings"], damaged["damaged"]) == (False, [], True)
    line = f"warning: out/b: {damaged['warnings'][0]}".encode()
    assert line in first.stderr and line in second.stderr
    (tmp_path / "b.h264").write_bytes(clip)
    assert not any(run_job(job).damaged for job in read_batch(path) * 2)


def test_jobs_in_a_store_and_on_a_server_are_skipped_too(tmp_path, monkeypatch):
    bucket = Bucket(monkeypatch)
    source = bucket.put("a.h264", o.CLIP.read_bytes())
    with nginx(tmp_path) as server:
        shutil.copy(o.CLIP, server.root / "a.h264")
        jobs = [(source, f"{bucket.url}/out"), (f"{server.url}/a.h264", f"{server.url}/a.mp4")]
        path = batch_file(tmp_path, jobs)
        assert statuses(path) + statuses(path) == ["done", "done", "skipped", "skipped"]
        bucket.put("a.h264", o.CLIP.read_bytes() * 2)
        (server.root / "a.h264").write_bytes(o.CLIP.read_bytes() * 2)
        assert statuses(path) == ["done", "done"]


def test_keys_are_used_but_neither_shown_nor_stored(tmp_path, out):
    top = f'encrypt = "cenc"\nkey = "{KID}:{KEY}"'
    path = batch_file(tmp_path, [("a.h264", "out"), ("absent", "bad")], top)
    done = o.cmafpack("batch", path, "--json")
    files = o.tree(out)
    assert b"tenc" in files["video1/init.mp4"]
    seen = b"".join([done.stdout, done.stderr, repr(read_batch(path)).encode(), *files.values()])
    assert KEY.encode() not in seen and bytes.fromhex(KEY) not in seen
    assert statuses(path)[0] == "skipped"
    path.write_text(path.read_text().replace(KEY, "5a" * 16))
    assert statuses(path)[0] == "done"


@pytest.mark.parametrize(
    ("top", "jobs", "words"),
    [
        ("", [], "[[jobs]]"),
        ("[[job]]", [], "did you mean 'jobs'"),
        ("segment_duration = -1", [("a", "x")], "job 1: segment_duration"),
        ("", [("a", "x"), ("b", "y/../x/")], "job 2: job 1 has the same output"),
        ("", [("a", "x\\u0000")], "null character"),
        ("", [("-", "x")], "standard input"),
        ('profile = "live"', [("a", "x")], "live channel"),
        ('header = "X-Token: hush', [("a", "x")], "not valid TOML"),
        ('output = "https://me:hush@example.com', [], "not valid TOML"),
    ],
)
def test_a_wrong_file_is_refused_before_any_work(tmp_path, capsys, top, jobs, words):
    assert main(["batch", str(batch_file(tmp_path, jobs, top))]) == 2
    message = capsys.readouterr().err
    assert words in message and "hush" not in message


@contextmanager
def running(*command, **options):
    with subprocess.Popen([*map(str, command)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


def holder(pipe, candidates):
    """Return the process that has a named pipe open."""
    for pid in candidates:
        with suppress(OSError):
            if any(link.readlink() == pipe for link in Path(f"/proc/{pid}/fd").iterdir()):
                return pid
    return None


def kill_one_in_mid_job(folder, candidates, *flags):
    """One job is read from a named pipe, so its worker is certain to be in the middle of it."""
    pipe, clip = folder / "slow.h264", o.CLIP.read_bytes()
    os.mkfifo(pipe)
    path = batch_file(folder, [(pipe.name, "out/0"), *(("a.h264", f"out/{n}") for n in (1, 2, 3))])
    command = [*o.COMMAND, "batch", path, "--json", *flags]
    with running(*command, stdout=subprocess.PIPE) as batch, open(pipe, "wb") as feed:
        feed.write(clip[:-100])
        feed.flush()
        wait_until((folder / "out/0/video1/1.m4s").exists)
        victim = wait_until(lambda: holder(pipe, candidates(batch)))
        (folder / "whole").write_bytes(clip)
        os.replace(folder / "whole", pipe)
        os.kill(victim, signal.SIGKILL)
        told = json.loads(batch.communicate(timeout=90)[0])
    assert (batch.returncode, told["done"] + told["skipped"]) == (0, 4)
    assert o.cmafpack("package", o.CLIP, "-o", folder / "alone").returncode == 0
    assert [media(folder / f"out/{n}") for n in range(4)] == [o.tree(folder / "alone")] * 4


def children(batch):
    return map(int, Path(f"/proc/{batch.pid}/task/{batch.pid}/children").read_text().split())


def test_a_job_that_kills_every_process_fails_alone(tmp_path):
    pipe, killed = tmp_path / "never.h264", set()
    os.mkfifo(pipe)
    path = batch_file(tmp_path, [(pipe.name, "x"), ("a.h264", "y")])
    with running(*o.COMMAND, "batch", path, "--json", "--workers=1", stdout=subprocess.PIPE) as run:
        for _ in range(3):
            victim = wait_until(lambda: holder(pipe, set(children(run)) - killed))
            killed.add(victim)
            os.kill(victim, signal.SIGKILL)
        first, second = json.loads(run.communicate(timeout=60)[0])["jobs"]
    assert "3 workers died" in first["error"] and second["status"] == "done"


def test_a_dead_process_costs_no_job(tmp_path):
    kill_one_in_mid_job(tmp_path, children, "--workers", 2)


def test_a_dead_worker_of_a_cluster_costs_no_job(tmp_path):
    port, dask = free_port(), (sys.executable, "-m", "dask")
    address = f"tcp://127.0.0.1:{port}"
    local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    alone = ("--no-nanny", "--nthreads", 1, "--local-directory", tmp_path)
    quiet = {"stderr": subprocess.DEVNULL, "cwd": tmp_path}
    with ExitStack() as stack:
        stack.enter_context(running(*dask, "scheduler", *local, "--port", port, **quiet))
        worker = (*dask, "worker", address, *local, *alone)
        pids = [stack.enter_context(running(*worker, **quiet)).pid for _ in range(2)]
        wait_until(lambda: is_listening(port))
        kill_one_in_mid_job(tmp_path, lambda _: pids, "--scheduler", address)
