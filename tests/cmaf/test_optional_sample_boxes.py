"""What optional boxes say of samples: subs, stz2, trep and alst."""

import asyncio
from itertools import groupby

import pytest

import packager
from tests.support import avc, avc_layers, hevc
from tests.support.boxes import boxes, joined, made, samples, written
from tests.support.mp4 import probe
from tests.support.output import pyramid
from tests.support.presentation import assert_same, ffmpeg, run, sound
from tests.support.shared import shared


def units(sample):
    data, at = sample.read(), 0
    while at < len(data):
        end = at + 4 + int.from_bytes(data[at : at + 4])
        yield data[at + 4 : end]
        at = end


def divided(sample):
    """Return each NAL unit with the sub-sample that holds it."""
    (division,) = sample.subsamples
    left, pairs = list(units(sample)), []
    for part in division.parts:
        size = part.subsample_size
        while size > 0:
            pairs.append((left.pop(0), part))
            size -= 4 + len(pairs[-1][0])
        assert size == 0
    assert not left
    return pairs


def _avc(nal):
    kind = nal[0] & 31
    return (nal[0] >> 5 > 0, False, kind <= 5), kind in (6, 9, 12)


def _hevc(nal):
    kind = nal[0] >> 1
    return (kind in (1, 3, 5, 7, 9, *range(16, 22)), 16 <= kind <= 21, kind < 32), kind >= 35


def _vvc(nal):
    kind = nal[1] >> 3
    return (kind in (7, 8, 9), kind == 10, kind <= 11), kind in (20, 23, 24)


def _evc(nal):
    return (False, False, False), (nal[0] >> 1) - 1 == 28


@pytest.mark.parametrize("fragmented", [False, True])
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("h264", _avc),
        ("hevc", _hevc),
        ("vvc/GDR_C_NOKIA_2.266", _vvc),
        ("evc/gen_xeve_baseline_closed.evc", _evc),
    ],
)
def test_sub_samples(tmp_path, name, expected, fragmented):
    """14496-15 5.4.9, 8.4.8, 11.3.6 and 12.4.4."""
    if "/" in name:
        source = shared(f"media/{name}")
    else:
        source = written(tmp_path / name, avc.x264() if name == "h264" else hevc.encode("hash=1"))
    options = {"fragmented": fragmented, "in_band_parameter_sets": True}
    out = made(source, tmp_path / "out.mp4", boxes="subs", **options)
    pairs = [pair for sample in samples(out) for pair in divided(sample)]
    for nal, part in pairs:
        flags, discardable = expected(nal)
        assert part.codec_specific_parameters == sum(f << 31 - i for i, f in enumerate(flags))
        assert part.discardable == discardable
    assert {part.discardable for _, part in pairs} == {0, 1}


def test_redundant_pictures_are_sub_samples_that_can_be_dropped(tmp_path):
    source = shared("media/avc/gen_jm_redundant.264")
    stored = samples(made(source, tmp_path / "out.mp4", boxes="subs"))
    pairs = [pair for sample in stored for pair in divided(sample)]
    redundant = [part for _, part in pairs if part.codec_specific_parameters >> 30 & 1]
    assert redundant and all(part.discardable for part in redundant)
    record = stored[0].entry.children[0]
    sets = [*record.sequence_parameter_sets, *record.picture_parameter_sets]
    kept = [nal for nal, part in pairs if not part.discardable]
    assert len(avc.decode_stream(sets + kept)) == len(stored)


def test_the_sub_samples_of_svc_carry_the_layer(tmp_path):
    """14496-15 clause 6: a prefix NAL unit is in the sub-sample of its slice."""
    source = written(tmp_path / "in.264", avc.annexb(avc_layers.svc()))
    layers = set()
    for sample in samples(made(source, tmp_path / "out.mp4", boxes="subs")):
        pairs = divided(sample)
        for index, (nal, part) in enumerate(pairs):
            if nal[0] & 31 in (14, 20):
                fields = part.codec_specific_parameters
                assert (fields >> 29 & 1, fields >> 22 & 1) == (1, nal[1] >> 6 & 1)
                assert (fields >> 8 & 0x7F, fields >> 5 & 7) == (nal[2] & 0x7F, nal[3] >> 5)
                assert nal[0] & 31 == 20 or pairs[index + 1][1] is part
                layers.add(nal[2] & 0x7F)
    assert len(layers) > 1


def test_large_sub_samples_take_version_1(tmp_path):
    noise = "-f lavfi -i color=s=320x240:d=0.08 -vf noise=alls=100:allf=t -c:v libx264 -qp 0"
    out = made(ffmpeg(noise, tmp_path / "in.h264"), tmp_path / "out.mp4", boxes="subs")
    assert boxes(out, "subs")[0].version == 1
    assert divided(samples(out)[0])[-1][1].subsample_size > 0xFFFF


def test_av1_has_no_definition_and_so_no_box(tmp_path):
    """14496-12 8.7.7.1."""
    report = run(written(tmp_path / "in.obu", pyramid("av1")), tmp_path / "o.mp4", boxes="subs")
    assert "no standard defines" in report.warnings[-1] and not boxes(tmp_path / "o.mp4", "subs")


def test_inspect_lists_sub_samples(film, tmp_path):
    out = made(film, tmp_path / "out.mp4", boxes="subs")
    row = asyncio.run(packager.inspect(out, samples=True))["tracks"][0]["samples"][0]
    assert sum(row["subsamples"][0]["sizes"]) == row["size"]


def test_compact_sizes(film, tmp_path):
    """8.7.3.3. FFmpeg reads them."""
    out = made(film, tmp_path / "out.mp4", boxes="stz2")
    assert [box.field_size for box in boxes(out, "stz2")] == [16, 16]
    assert_same(film, out)
    quiet = ffmpeg(sound(1, 8000), "-c:a libopus -b:a 16k", tmp_path / "in.opus")
    out = made(quiet, tmp_path / "small.mp4", boxes="stz2")
    assert boxes(out, "stz2")[0].field_size == 8
    assert [p["size"] for p in probe(out, "packets")] == [
        p["size"] for p in probe(quiet, "packets")
    ]


@pytest.mark.parametrize("layout", ["segments", "indexed", "fragmented"])
def test_trep_sums_up_the_times_of_all_fragments(film, tmp_path, layout):
    """8.8.15 and 8.6.1.4. An end of 0 is one that is not known."""
    if layout == "fragmented":
        data = made(film, tmp_path / "out.mp4", boxes="trep", fragmented=True).read_bytes()
    else:
        folder = made(film, tmp_path / "out", boxes="trep", layout=layout) / "video1"
        data = joined(folder) or (folder / "media.mp4").read_bytes()
    stored, (cslg,) = samples(data), boxes(data, "trep")[0].children
    offsets = [sample.pts - sample.dts for sample in stored]
    assert cslg.least_decode_to_display_delta == min(offsets) == -cslg.composition_to_dts_shift
    assert cslg.greatest_decode_to_display_delta == max(offsets) > 0
    assert cslg.composition_start_time == min(sample.pts for sample in stored)
    end = max(sample.pts + sample.duration for sample in stored)
    assert cslg.composition_end_time == (0 if layout == "segments" else end)


@pytest.mark.parametrize("name", ["out", "out.mp4"])
def test_a_startup_sequence_starts_sooner_and_is_never_late(film, tmp_path, name):
    """10.3. Play it as the clause says, with a decoder that takes a frame's time for each."""
    out = made(film, tmp_path / name, boxes="alst")
    stored = samples(joined(out / "video1") if out.is_dir() else out)
    delay = max(sample.dts - sample.pts for sample in stored)
    for _, members in groupby(stored, lambda sample: (sample.number - 1) // 25):
        gop = list(members)
        entries = [[g.entry for g in s.groups if g.grouping_type == "alst"] for s in gop]
        (entry,), mapped = entries[0], [s for s, own in zip(gop, entries, strict=True) if own]
        assert len(mapped) == entry.roll_count and entry.first_output_sample == 1
        assert entry.sample_offset[0] == delay == 2 * 512
        rest = gop[gop.index(mapped[-1]) + 1 :]
        times = [s.dts + offset for s, offset in zip(mapped, entry.sample_offset, strict=True)]
        times += [sample.dts for sample in rest]
        assert times == list(range(times[0], times[-1] + 1, 512))
        assert all(time <= s.pts + delay for time, s in zip(times, mapped + rest, strict=True))
        skipped = [sample for sample in gop if sample not in mapped + rest]
        assert len(skipped) == 2 and all(sample.flags >> 22 & 3 == 2 for sample in skipped)
