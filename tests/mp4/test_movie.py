"""The samples of plain and fragmented files, against ffprobe and against the standard."""

import pytest

from packager.errors import InputError
from packager.isobmff.protection import Senc
from packager.mp4.files import UNKNOWN_SIZE, MediaFile, Unread
from packager.mp4.movie import Movie
from packager.sources.local_files import open_media
from tests.support.mp4 import H264, SHARED_MOVIES, box, encode, encrypt, movie, probe
from tests.support.shared import shared

FOUR_SAMPLES = (
    box("stts", 0, 2, 3, 10, 1, 20),
    box("stsc", 0, 2, 1, 3, 1, 2, 1, 1),
    box("stsz", 0, 0, 4, 5, 6, 7, 8),
    box("stco", 0, 2, 100, 200),
)
NO_SAMPLES = box("stsz", 0, 0, 0)
TREX = box("mvex", box("trex", 0, 1, 1, 40, 9, 0x10000))


def samples_of(data):
    model = Movie(MediaFile.of(data))
    return list(model.samples()), [str(fault) for fault in model.faults]


def assert_agrees_with_ffprobe(path, model, samples, offsets=True):
    options = ("-ignore_editlist", "1", "-fflags", "+noparse+nofillin")
    packets = probe(path, "packets", *options)
    assert packets
    for index, track in enumerate(model.tracks.values()):
        theirs = [p for p in packets if p["stream_index"] == index]
        ours = [s for s in samples if s.track is track]
        assert [s.size for s in ours] == [int(p["size"]) for p in theirs]
        assert not offsets or [s.offset for s in ours] == [int(p["pos"]) for p in theirs]
        assert [s.is_sync for s in ours] == ["K" in p["flags"] for p in theirs]
        # FFmpeg moves all times by a constant where composition offsets are negative.
        assert len({s.dts - p["dts"] for s, p in zip(ours, theirs, strict=True)}) <= 1
        shifts = {s.pts - p.get("pts", p["dts"]) for s, p in zip(ours, theirs, strict=True)}
        assert len(shifts) <= 1


@pytest.mark.parametrize("name", SHARED_MOVIES)
def test_shared_files_agree_with_ffprobe(name):
    with open_media(shared(name)) as file:
        model = Movie(file)
        assert_agrees_with_ffprobe(shared(name), model, list(model.samples()))
    assert not model.faults


@pytest.mark.parametrize(
    "flags",
    [
        "faststart+negative_cts_offsets",
        "frag_keyframe",
        "frag_keyframe+empty_moov+omit_tfhd_offset",
        "frag_keyframe+empty_moov+default_base_moof+separate_moof+negative_cts_offsets",
    ],
)
def test_layouts_agree_with_ffprobe(tmp_path, flags):
    path = encode(tmp_path / "a.mp4", f"{H264} -c:a aac -movflags {flags}", audio=True)
    with open_media(path) as file:
        model = Movie(file)
        assert_agrees_with_ffprobe(path, model, list(model.samples()))


def test_segments_are_read_with_their_init_segment(tmp_path):
    encode(tmp_path / "a.mpd", f"{H264} -f dash -seg_duration 0.4")
    init, *segments = (p.read_bytes() for p in sorted(tmp_path.glob("*.m4s"), key=_init_first))
    whole = tmp_path / "whole.mp4"
    whole.write_bytes(init + b"".join(segments))
    model = Movie(MediaFile.of(init))
    samples = list(model.samples(map(MediaFile.of, segments)))
    assert_agrees_with_ffprobe(whole, model, samples, offsets=False)
    assert [s.number for s in samples] == list(range(1, 31))
    assert samples[10].read() == segments[1][samples[10].offset :][: samples[10].size]
    assert min(s.pts for s in samples) + model.tracks[1].edit_offset == 0


def _init_first(path):
    return "init" not in path.name, path.name


def test_auxiliary_information_of_shaka_packager_is_the_rows_of_senc(tmp_path):
    out = encrypt(encode(tmp_path / "a.mp4", H264))
    with open_media(out) as file:
        samples = list(Movie(file).samples())
        found = b"".join(file.read(a.offset, a.size) for s in samples for a in s.auxiliary)
    assert len(samples) == 30
    assert found == samples[0].container.find(Senc).rows


def test_the_tree_of_a_10_gb_file_is_read_without_its_media(tmp_path):
    size, path = 10 << 30, tmp_path / "large.mp4"
    moov = movie(*FOUR_SAMPLES)
    with path.open("wb") as out:
        out.write(b"\0\0\0\1mdat" + size.to_bytes(8))
        out.seek(size)
        out.write(moov)
    with open_media(path) as file:
        mdat, last = file.boxes()
    path.unlink()
    assert isinstance(mdat, Unread)
    assert (mdat.span.size, last.kind, last.span.offset) == (size, "moov", size)
    assert file.bytes_read < len(moov) + 64


@pytest.mark.parametrize("kind", ["free", "udta"])
def test_a_flood_of_empty_boxes_is_cut_short(monkeypatch, kind):
    monkeypatch.setattr("packager.mp4.files.MAX_BOX_RUN", 10)
    *sound, last = MediaFile.of(box(kind) * 1000).boxes()
    assert len(sound) == 10
    assert "more than 10 boxes" in last.fault.cause


def test_tables_8_6_and_8_7():
    ctts, stss = box("ctts", 1 << 24, 2, 1, 5, 3, -5), box("stss", 0, 1, 2)
    extra = box("sdtp", 0, "20181410"), box("padb", 0, 4, "1200"), box("stdp", 0, "0007")
    samples, faults = samples_of(movie(*FOUR_SAMPLES, ctts, stss, *extra))
    assert [(s.offset, s.size, s.dts, s.pts, s.duration, s.flags) for s in samples] == [
        (100, 5, 0, 5, 10, 0x2030007),
        (105, 6, 10, 5, 10, 0x1840000),
        (111, 7, 20, 15, 10, 0x1410000),
        (200, 8, 30, 25, 20, 0x1010000),
    ]
    assert not faults


def test_compact_sizes_8_7_3_3():
    stts, stsc, _, stco = FOUR_SAMPLES
    samples, _ = samples_of(movie(stts, stsc, box("stz2", 0, 4, 3, "5670"), stco))
    assert [s.size for s in samples] == [5, 6, 7]


def test_sub_samples_8_7_7_and_auxiliary_offsets_by_chunk_8_7_9():
    subs = box("subs", 2, 2, 2, "0001 0006 0000", 0, 2, "0001 0008 0001", 0)
    aux = box("saiz", 0, "00", 4, "02000304"), box("saio", 0, 2, 50, 70)
    samples, _ = samples_of(movie(*FOUR_SAMPLES, subs, *aux))
    parts = [[p.subsample_size for d in s.subsamples for p in d.parts] for s in samples]
    assert parts == [[], [6], [], [8]]
    places = [[(a.offset, a.size) for a in s.auxiliary] for s in samples]
    assert places == [[(50, 2)], [], [(52, 3)], [(70, 4)]]


@pytest.mark.parametrize(
    ("mapping", "distances"),
    [
        (b"", [[2], [2], [2], [2]]),
        (box("sbgp", 0, b"roll", 2, 1, 1, 2, 0), [[1], [], [], [2]]),
        (box("csgp", 0, b"roll", 1, "23 10"), [[1], [], [1], [2]]),
    ],
)
def test_groups_and_their_default_8_9(mapping, distances):
    sgpd = box("sgpd", 2 << 24, b"roll", 2, 2, 2, "0001 0002")
    samples, _ = samples_of(movie(*FOUR_SAMPLES, sgpd, mapping))
    assert [[g.entry.roll_distance for g in s.groups] for s in samples] == distances


def test_groups_of_a_fragment_8_9_4():
    moov = movie(NO_SAMPLES, box("sgpd", 1 << 24, b"roll", 2, 1, "0001"), after=TREX)
    groups = (
        box("sgpd", 1 << 24, b"roll", 2, 1, "0009"),
        box("sbgp", 0, b"roll", 3, 1, 0x10001, 1, 1, 1, 0x10002),
    )
    traf = box("traf", box("tfhd", 0, 1), box("trun", 0, 3), *groups)
    samples, _ = samples_of(moov + box("moof", traf))
    assert [s.groups[0].entry and s.groups[0].entry.roll_distance for s in samples] == [9, 1, None]


def test_defaults_and_implied_offsets_8_8_7():
    moov = movie(NO_SAMPLES, after=TREX)
    first = box("traf", box("tfhd", 0, 1), box("trun", 5, 2, 500, 0), box("trun", 0x200, 1, 4))
    empty = box("traf", box("tfhd", 0x10008, 1, 1000))
    last = box("traf", box("tfhd", 0x10, 1, 0), box("trun", 0, 1))
    samples, _ = samples_of(moov + box("moof", first, empty, last))
    assert [(s.offset - len(moov), s.size, s.dts, s.is_sync) for s in samples] == [
        (500, 9, 0, True),
        (509, 9, 40, False),
        (518, 4, 80, False),
        (522, 0, 1120, False),
    ]


def _fragment(*boxes):
    return movie(NO_SAMPLES, after=TREX) + box("moof", box("traf", *boxes))


@pytest.mark.parametrize(
    ("data", "count", "message"),
    [
        (movie(box("stts", 0, 1, 2, 10), *FOUR_SAMPLES[1:]), 2, "gives times to 2 of 4"),
        (movie(*FOUR_SAMPLES[:3], box("stco", 0, 1, 9)), 3, "chunks hold 3 of 4"),
        (movie(*FOUR_SAMPLES[:3]), 0, "no readable stco"),
        (movie(box("stsz", 0, 1, -1)), 0, "lists 4294967295 samples"),
        (_fragment(box("tfhd", 0, 1), box("trun", 0, -1)), 0, "lists 4294967295 samples"),
        (_fragment(box("tfhd", 0, 7)), 0, "no track 7"),
    ],
    ids=range(6),
)
def test_tables_that_disagree(data, count, message):
    samples, faults = samples_of(data)
    assert len(samples) == count
    assert len(faults) == 1
    assert message in faults[0]


def test_a_sample_outside_the_file_cannot_be_read():
    samples, _ = samples_of(movie(*FOUR_SAMPLES[:3], box("stco", 0, 2, 9999, 0)))
    with pytest.raises(InputError, match="does not hold the 5 bytes at byte 9999"):
        samples[0].read()


@pytest.mark.parametrize(("lost", "whole"), [(0, True), (1, False)])
def test_a_stream_of_unknown_size_ends_with_its_bytes(lost, whole):
    data = box("free") + movie(*FOUR_SAMPLES)
    data = data[: len(data) - lost]
    file = MediaFile(lambda offset, size: data[offset : offset + size], UNKNOWN_SIZE)
    assert [header.kind for header in file.headers()] == ["free", "moov"]
    assert Movie(file).is_whole == whole
