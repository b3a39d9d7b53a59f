"""Job files as people save them."""

import pytest

import packager
from packager.options.jobs import read_job

JOB = 'output = "out"\n[[inputs]]\npath = "a.aac"\nlabel = "Français"\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_any_marked_encoding_and_line_end(encoding, newline, tmp_path):
    (tmp_path / "job.toml").write_bytes(JOB.replace("\n", newline).encode(encoding))
    job = read_job(tmp_path / "job.toml")
    assert job.inputs == [packager.Input(str(tmp_path / "a.aac"), label="Français")]
    assert job.output == str(tmp_path / "out")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (JOB.encode("cp1252"), "line 4 is not UTF-8"),
        (JOB.replace("= ", "=\u00a0").encode(), "no-break space"),
        (JOB.replace('"out"', "\u201cout\u201d").encode(), "left double quotation mark"),
        (JOB.replace("label", "lable").encode(), "did you mean 'label'"),
        (JOB.encode() + b"tracks = 1.5", "tracks must be"),
        (JOB.encode() + b"encoding = 1252", "encoding must be a string"),
    ],
)
def test_a_fault_is_named(data, message, tmp_path):
    (tmp_path / "job.toml").write_bytes(data)
    with pytest.raises(packager.UsageError, match=message):
        read_job(tmp_path / "job.toml")
