"""Attached files and fonts: in, listed, checked, and out again."""

import asyncio
import random

import av
import pytest

import packager
from packager import cli
from packager.isobmff.items import (
    Association,
    Idat,
    Iinf,
    Iloc,
    Infe,
    Ipma,
    Iprp,
    Iref,
    ItemAssociations,
    ItemExtent,
    ItemLocation,
    ItemReference,
    Meta,
    Pitm,
)
from packager.isobmff.movie import Ftyp, Hdlr
from packager.mp4.movie import Movie
from packager.sources.local_files import open_media
from tests.support import avc, mp4
from tests.support.extraction import decoded, extract, package
from tests.support.validation import found

FILES = {"notes é.txt": b"hello", "empty": b"", "data.bin": random.Random(1).randbytes(200_000)}
FONTS = {"serif.ttf": b"\0\1\0\0\0\x09 serif", "mono.otf": b"OTTO\0\x09 mono"}
SCRIPT = """[Script Info]
ScriptType: v4.00+
[V4+ Styles]
Format: Name, Fontname, Fontsize
Style: Default,Own Serif,20
Style: Sign,Own Mono,20
[Events]
Format: Layer, Start, End, Style, Name, MarginL, MarginR, MarginV, Effect, Text
Dialogue: 0,0:00:00.10,0:00:00.30,Default,,0,0,0,,Hello
Dialogue: 0,0:00:00.40,0:00:00.60,Sign,,0,0,0,,Exit
"""


def written(folder, files):
    for name, data in files.items():
        (folder / name).write_bytes(data)
    return [folder / name for name in files]


def taken_out(movie, folder):
    count = asyncio.run(packager.extract(movie, folder, items=True))
    files = {path.name: path.read_bytes() for path in folder.iterdir()}
    assert count == len(files)
    return files


@pytest.fixture
def video(tmp_path):
    return written(tmp_path, {"video.h264": avc.x264()})[0]


def meta_file(path, infos, locations, *more):
    meta = [Hdlr(handler_type="null"), Iinf(children=infos), Iloc(version=1, items=locations)]
    path.write_bytes(bytes(Ftyp(major_brand="iso6")) + bytes(Meta(children=[*meta, *more])))
    return path


def place(number, method, *extents):
    runs = [ItemExtent(extent_offset=offset, extent_length=size) for offset, size in extents]
    return ItemLocation(item_id=number, construction_method=method, extents=runs)


def named(*names):
    return [Infe(item_id=number, item_name=name) for number, name in enumerate(names, 1)]


@pytest.mark.parametrize("fragmented", [False, True])
def test_attached_files_come_out_as_they_went_in(video, tmp_path, fragmented, capsys):
    attach = written(tmp_path, FILES)
    movie = package([video], tmp_path / "a.mp4", attach=attach, fragmented=fragmented)
    assert taken_out(movie, tmp_path / "out") == FILES
    assert extract(movie, tmp_path / "one", item="notes é.txt") == b"hello"
    assert extract(movie, tmp_path / "two", item=3) == FILES["data.bin"]
    assert decoded(movie) == decoded(video)
    assert not found(movie)
    assert cli.main(["inspect", str(movie)]) == 0
    assert "item 1: notes é.txt, text/plain, 5 bytes" in capsys.readouterr().out


def test_a_profile_names_attachments_from_its_own_folder(video, tmp_path):
    written(tmp_path, FILES | {"p.toml": b'attach = ["empty", "data.bin"]'})
    movie = package([video], tmp_path / "a.mp4", profile=tmp_path / "p.toml")
    assert set(taken_out(movie, tmp_path / "out")) == {"empty", "data.bin"}


def test_no_stored_name_leads_outside_the_folder_or_onto_another(tmp_path):
    names = [
        "../up",
        str(tmp_path / "root"),
        "a\\..\\b",
        "..",
        "",
        ".hidden",
        "x\ny",
        "B",
        "é" * 300,
    ]
    rows = [place(n, 1, (n, 1)) for n in range(1, len(names) + 1)]
    source = meta_file(tmp_path / "a.mp4", named(*names), rows, Idat(data=bytes(range(20))))
    safe = ["up", "root", "b", "item-4", "item-5", "hidden", "x_y", "8-B", "é" * 100]
    assert taken_out(source, tmp_path / "out") == {n: bytes([i]) for i, n in enumerate(safe, 1)}
    assert {path.name for path in tmp_path.iterdir()} == {"a.mp4", "out"}


def test_nothing_is_overwritten(video, tmp_path):
    movie = package([video], tmp_path / "a.mp4", attach=written(tmp_path, FILES))
    before = movie.read_bytes()
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "data.bin").symlink_to(tmp_path / "nowhere")
    for target, options in (
        ("out", {"items": True}),
        ("a.mp4", {"item": 1}),
        ("empty", {"item": 1}),
    ):
        with pytest.raises(packager.UsageError, match="replaces no file"):
            extract(movie, tmp_path / target, **options)
    with pytest.raises(packager.UsageError, match="would overwrite"):
        package([video], movie, attach=movie)
    with pytest.raises(packager.UsageError, match="lose its attached files"):
        package([movie], movie)
    assert movie.read_bytes() == before
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["data.bin"]


def test_a_folder_has_no_attachments(video, tmp_path):
    with pytest.raises(packager.UsageError, match=r"for one \.mp4 file"):
        package([video], tmp_path / "out", attach=video)


def test_an_item_may_be_made_of_extents_and_of_another(tmp_path):
    rows = [place(1, 1, (6, 0), (0, 3)), place(2, 2, (2, 3))]
    iref = Iref(children=[ItemReference(kind="iloc", from_item_id=2, to_item_id=[1])])
    source = meta_file(tmp_path / "a.mp4", named("a", "b"), rows, Idat(data=b"0123456789"), iref)
    assert taken_out(source, tmp_path / "out") == {"a": b"6789012", "b": b"890"}
    assert not found(source)


LOOP = Iref(children=[ItemReference(kind="iloc", from_item_id=2, to_item_id=[2])])


@pytest.mark.parametrize("row", [place(2, 0, (0, 999)), place(2, 1, (0, 1)), place(2, 2, (0, 1))])
def test_an_item_that_cannot_be_read_is_told_and_leaves_no_file(tmp_path, row):
    source = meta_file(tmp_path / "a.mp4", named("a", "b"), [place(1, 0, (0, 4)), row], LOOP)
    assert found(source) == {"item-location"}
    assert asyncio.run(packager.inspect(source))["faults"]
    with pytest.raises(packager.InputError, match="item 2"):
        taken_out(source, tmp_path / "out")
    assert not list((tmp_path / "out").iterdir())


ABSENT = ItemAssociations(item_id=1, associations=[Association(property_index=1)])


@pytest.mark.parametrize(
    ("infos", "more", "rule"),
    [
        (named("a") * 2, [], "item-ids"),
        (named("a"), [Pitm(item_id=2)], "item-ids"),
        (named("a"), [LOOP], "item-ids"),
        (named("a"), [Iprp(children=[Ipma(entries=[ABSENT])])], "item-properties"),
        ([Infe(version=2, item_id=1, item_type="av01")], [], "item-properties"),
    ],
)
def test_rules_about_items(tmp_path, infos, more, rule):
    assert found(meta_file(tmp_path / "a.mp4", infos, [], *more)) == {rule}


@pytest.fixture(scope="module")
def matroska(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fonts")
    script, *files = written(folder, {"s.ass": SCRIPT.encode(), **FONTS, "other": b"no font"})
    attach = " ".join(f"-attach {path}" for path in files)
    words = f"-i {script} {attach} -metadata:s:t mimetype=application/octet-stream"
    return mp4.encode(folder / "a.mkv", f"{words} -c:v libx264 -c:s copy")


@pytest.mark.parametrize("options", [{}, {"fragmented": True}, {"end": 0.7}])
def test_the_fonts_of_matroska_become_tracks_that_the_subtitles_name(matroska, tmp_path, options):
    options = dict(options)
    source = packager.Input(matroska, end=options.pop("end", None))
    movie = package([source], tmp_path / "a.mp4", boxes="fdsm", **options)
    assert taken_out(movie, tmp_path / "out") == FONTS
    assert not found(movie)
    with open_media(movie) as file:
        tracks = Movie(file).tracks
    assert [tracks[n].handler for n in tracks[2].references["font"]] == ["fdsm", "fdsm"]
    with av.open(str(movie)) as container:
        assert [bytes(p) for p in container.demux(data=(0, 1)) if p.size] == [*FONTS.values()]
    with av.open(str(movie)) as container:
        cues = [c.ass for p in container.demux(subtitles=0) if p.size for c in p.decode()]
        header = container.streams.subtitles[0].codec_context.subtitle_header
    assert b"Default,Own Serif," in header
    assert any(rb"{\fnOwn Mono}Exit" in cue for cue in cues)


@pytest.mark.parametrize("entry", ["wvtt", "stpp"])
def test_other_subtitles_name_the_main_font_only_if_fonts_are_kept(matroska, tmp_path, entry):
    for boxes in ("fdsm", []):
        data = package(
            [matroska], tmp_path / "a.mp4", boxes=boxes, subtitle_format=entry
        ).read_bytes()
        assert b"Own Mono" in data
        assert (b"Own Serif" in data) == (FONTS["mono.otf"] in data) == bool(boxes)


def test_a_font_reference_must_lead_to_fonts(matroska, tmp_path):
    movie = package([matroska], tmp_path / "a.mp4", boxes="fdsm")
    movie.write_bytes(movie.read_bytes().replace(b"fdsm", b"meta"))
    assert "font-reference" in found(movie)


def test_a_remux_says_that_it_leaves_attached_files_out(video, tmp_path):
    plain = package([video], tmp_path / "plain.mp4", title="It has a meta box")
    movie = package([video], tmp_path / "a.mp4", attach=written(tmp_path, FILES))
    for source, count in ((plain, 0), (movie, 1)):
        report = asyncio.run(packager.package(source, tmp_path / "b.mp4"))
        assert sum("attached files are left out" in each for each in report.warnings) == count
