"""The channels file."""

import pickle
import re
import time

import pytest

from packager import TokenSigner, UsageError
from packager.channels.file import read_channels
from packager.cli import main
from tests.support.shared import ROOT

A = "[channels.a]\n"
SECRET = "hush-hush-hush-hush"


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "c.toml").write_text(text, encoding)
        return read_channels(tmp_path / "c.toml")

    return read


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", r"give each channel a table"),
        ("[[channels]]\n", r"give each channel a table"),
        ("[channel.a]\n", "did you mean 'channels'"),
        (f'{A}streamkey = "{SECRET}"', "channels.a: unknown key .*did you mean 'stream_key'"),
        (f'stream_key = "{SECRET}"\n{A}', "belongs to one channel"),
        (f"{A}rtmp = 1935", "rtmp is for all channels"),
        (f"{A}stream_key = {SECRET}", "not valid TOML.*line 2"),
        (f"{A}stream_key = “{SECRET}”", "left double quotation mark"),
        (f'{A}stream_key = ""', "stream_key must be a line of text"),
        (f'{A}stream_key = ["{SECRET}"]', "stream_key must be a line of text"),
        (f'{A}stream_key = "a/{SECRET}"', "part of a URL"),
        (f'{A}stream_key = {{ env = "NOT_SET" }}', "a.stream_key: .*NOT_SET is empty or not set"),
        (f'{A}stream_key = {{ file = "none" }}', "a.stream_key: cannot read .*none"),
        (f'{A}window = {{ env = "SECRET" }}', r"window must be .*\*\*\*"),
        (f'{A}token_secret = "short"', "at least 16"),
        (f"{A}token_secret = []", "token_secret must be"),
        (f'{A}passphrase = "short"', "10 to 79"),
        (f'{A}inputs = ["-"]', "standard input"),
        (f'{A}profile = "on-demand"', "a live channel cannot"),
        (f'{A}output = "a.mp4"', "a: "),
        ("[channels.status]", "cannot be named"),
        ('[channels."<b>"]', "cannot be named"),
        ('[channels."../a"]', "cannot be named"),
        (f'output = "o"\n{A}[channels.b]', "the same output"),
        (f'{A}output = "o"\n[channels.b]\noutput = "./o/b"', "inside that of channels.a"),
        (f'rtmp = "rtmp://host"\n{A}', "rtmp: cannot listen"),
        (f"rtmp = 8080\n{A}", "two listeners"),
        (f"rtmps = 0\n{A}", "needs a certificate"),
        (f'certificate = "none.pem"\n{A}', "cannot read the certificate"),
        (f"workers = -1\n{A}", "workers must be"),
    ],
)
def test_a_wrong_file_is_refused_with_its_cause_and_no_secret(read, monkeypatch, text, message):
    monkeypatch.setenv("SECRET", SECRET)
    with pytest.raises(UsageError, match=f"c.toml: .*{message}") as raised:
        read(text)
    assert SECRET not in str(raised.value)


def test_the_number_of_workers_may_come_from_the_environment(read, monkeypatch):
    monkeypatch.setenv("WORKERS", "3")
    assert read(f'workers = {{ env = "WORKERS" }}\n{A}').fixed["workers"] == 3


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_are_read_as_editors_save_them(read, tmp_path, encoding):
    (tmp_path / "key").write_text("clé \r\n\r\n", encoding)
    file = read(f'output = "out/{{name}}"\r\n{A}stream_key = {{ file = "key" }}\r\n', encoding)
    assert file.access["a"].stream_key == "clé"
    assert file.channels["a"].output == str(tmp_path / "out/a")
    assert (file.fixed["listen"], file.fixed["rtmp"]) == ("127.0.0.1:8080", None)


def test_a_channel_is_the_same_until_what_it_packages_changes(read, tmp_path):
    def spec(text):
        options = f'encrypt = "cbcs"\nkey = ["{"1" * 32}:{"2" * 32}"]\ndrm = ["widevine"]\n'
        inputs = 'inputs = [{ path = "a.ts", language = "de", backup = "b.ts" }]\n'
        return pickle.loads(pickle.dumps(read(options + text + inputs).channels["a"]))

    profile = tmp_path / "p.toml"
    profile.write_text('extends = "live"\nwindow = 50')
    first = spec(f'window = 50\n{A}stream_key = "one"\n')
    assert first == spec(f'{A}window = "50.0"\nstream_key = "two"\ntoken_secret = "{SECRET}"\n')
    assert first == spec(f'{A}profile = "p.toml"\nstream_key = "one"\n')
    profile.write_text('extends = "live"\nwindow = 51')
    assert first != spec(f'{A}profile = "p.toml"\nstream_key = "one"\n')


def test_pacing_at_the_top_passes_over_pushed_channels(read):
    file = read(f'loop = true\n{A}stream_key = "k"\n[channels.b]\ninputs = ["b.ts"]')
    assert [each.options.get("loop") for each in file.channels.values()] == [None, True]


def test_a_token_is_minted_without_the_other_secrets(tmp_path, capsys):
    path = tmp_path / "c.toml"
    secrets = f'token_secret = ["{SECRET}", "{SECRET}-old"]\nstream_key = {{ env = "NOT_SET" }}'
    path.write_text(f"{A}{secrets}\n[channels.free]")
    before = time.time()
    assert main(["channels", str(path), "--token", "a", "--expires", "600"]) == 0
    token = capsys.readouterr().out.strip()
    assert TokenSigner(SECRET).check("a", token)
    assert before + 600 <= int(token.partition(".")[0]) <= time.time() + 601
    assert main(["channels", str(path), "--token", "free"]) == 2
    assert "has no token_secret" in capsys.readouterr().err


def test_the_files_in_the_manual_pass_the_check(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("STUDIO_KEY", SECRET)
    path = tmp_path / "c.toml"
    for page, pattern in (("README.md", "<<END(.*?)END"), ("docs/channels.md", "```toml(.*?)```")):
        path.write_text(re.search(pattern, (ROOT / page).read_text(), re.S)[1])
        assert main(["channels", str(path), "--check"]) == 0
    assert capsys.readouterr().out.splitlines() == [
        "studio: pushed -> memory",
        f"studio: pushed -> {tmp_path}/out/studio",
        "door: rtsp://camera/main -> memory",
    ]
    assert list(tmp_path.iterdir()) == [path]
