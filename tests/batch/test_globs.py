"""A batch of all the files that a glob matches."""

import shutil

import pytest

from packager import UsageError
from packager.batch.catalogue import batch_of, read_batch
from packager.batch.work import run_job
from tests.support import output as o
from tests.support.servers import Bucket

NAMES = ["a.h264", "b {x} [1].h264", "deep/er/a.h264", ".hidden.h264"]


@pytest.fixture
def masters(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in NAMES:
        (tmp_path / "in [4k]" / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(o.CLIP, tmp_path / "in [4k]" / name)
    return "in [4k]"


def read(folder, inputs, output, more=""):
    (folder / "jobs.toml").write_text(f"[[jobs]]\ninputs = {inputs}\noutput = '{output}'\n{more}")
    return read_batch(folder / "jobs.toml")


def test_fields_are_filled_in_wherever_a_file_is_named(masters, tmp_path):
    inputs = f"['{masters}/**/*.h264', {{ path = 'subs/{{stem}}.srt', language = 'de' }}]"
    jobs = read(tmp_path, inputs, "out/{dir}/{stem}", "chapters = '{name}.txt'\ntitle = '{ext}'")
    assert [job.name for job in jobs] == ["out/a", "out/b {x} [1]", "out/deep/er/a"]
    video, text = jobs[2].inputs
    assert video.location == str(tmp_path / masters / "deep/er/a.h264")
    assert (text.location, text.language) == (str(tmp_path / "subs/a.srt"), "de")
    assert jobs[2].options == {"chapters": str(tmp_path / "a.h264.txt"), "title": "h264"}


def test_the_command_takes_a_glob_or_what_a_shell_has_made_of_one(masters, tmp_path):
    first = o.cmafpack("batch", f"{masters}/**/a.*", "-o", "out/{dir}/{stem}", "--workers", 1)
    assert first.returncode == 0 and b"2 done" in first.stdout
    assert o.shown(o.track_pieces(o.tree(tmp_path / "out/deep/er/a"))) == o.every(150)
    jobs = batch_of([f"{masters}/{name}" for name in NAMES[:3]], {"output": "out/{dir}/{stem}"})
    assert [run_job(job).status for job in jobs] == ["skipped", "done", "skipped"]


def test_a_name_is_quoted_in_a_url(masters):
    (job,) = batch_of([f"{masters}/b*"], {"output": "http://127.0.0.1/{dir}/{stem}"})
    assert job.output == "http://127.0.0.1/b%20%7Bx%7D%20%5B1%5D"


def test_a_glob_lists_a_store(tmp_path, monkeypatch):
    bucket = Bucket(monkeypatch)
    for name in [*NAMES, "a.txt"]:
        bucket.put(f"in/{name}", o.CLIP.read_bytes())
    output = {"output": f"{bucket.url}/out/{{dir}}/{{stem}}.mp4"}
    assert len(batch_of([f"{bucket.url}/in/*.h264"], output)) == 2
    assert {run_job(job).status for job in batch_of([f"{bucket.url}/in/**/a.h264"], output)} == {
        "done"
    }
    assert {"a.mp4", "deep/er/a.mp4"} < set(bucket.tree("out/"))


@pytest.mark.parametrize(
    ("pattern", "output", "message"),
    [
        (
            "**/*.h264",
            "out/{stem}",
            r"for .*deep/er/a.h264: job 1 for .*/a.h264 has the same output",
        ),
        ("*.h264", "out", "has the same output, out; put {stem}"),
        ("*.mkv", "out/{stem}", "no file matches"),
        ("*.h264", "out/{steam}", "did you mean 'stem'"),
    ],
)
def test_a_wrong_pattern_is_refused(masters, tmp_path, pattern, output, message):
    with pytest.raises(UsageError, match=message):
        read(tmp_path, f"'{masters}/{pattern}'", output)


def test_a_glob_that_finds_an_earlier_output_is_refused(masters, tmp_path):
    jobs = batch_of(["**/a.*"], {"output": "{dir}/{name}.mp4"})
    assert run_job(jobs[0]).status == "done"
    with pytest.raises(UsageError, match="this input is in the output of"):
        batch_of(["**/a.*"], {"output": "{dir}/{name}.mp4"})
