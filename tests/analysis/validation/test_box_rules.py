"""Rules of 14496-12. The clause of each is in its declaration and in docs/validation.md."""

import pytest

from packager.isobmff.box import Opaque
from packager.isobmff.fragments import Mehd, Mfra, Mfro, RandomAccessPoint, Tfra
from packager.isobmff.groups import Roll, Sbgp, Sgpd
from packager.isobmff.movie import Edit, Edts, Elst
from packager.isobmff.sample_info import Saio, Saiz, Subs, SubSample, SubSampleEntry
from packager.isobmff.segments import Prft, Ssix
from packager.isobmff.structure import TrackReference, Tref
from packager.isobmff.tables import Cslg, Sdtp
from tests.support.validation import assert_breaks, cases

PLAIN, FRAGMENTS = "avc/plain.mp4", "avc/fragments.mp4"
INDEXED = "avc/on-demand/video1/media.mp4"


def edits(m, *entries):
    m.drop("edts").add("trak", Edts(children=[Elst(entries=list(entries))]))


def offsets(m, change):
    count = sum(m["ctts"].sample_count)
    m.set("ctts", sample_count=[1] * count, sample_offset=[change(n) for n in range(count)])


def reference(m, **fields):
    m.set(m["sidx"].references[1], **fields)


def index(m, size=0, **fields):
    point = RandomAccessPoint(**{"moof_offset": m["moof"].span.offset, **fields})
    mfra = Mfra(children=[Tfra(track_id=1, entries=[point]), mfro := Mfro()])
    mfro.mfra_size = len(bytes(mfra)) + size
    m.drop("mfra").add("", mfra)


def auxiliary(m, *places):
    m.add("traf", Saiz(default_sample_info_size=8, sample_count=1), Saio(offset=places))


def too_many_subsamples(m):
    entry = SubSampleEntry(sample_delta=1, subsamples=[SubSample(subsample_size=60000)])
    m.add("traf", Subs(entries=[entry]))


CASES = cases(
    ("box-damaged", PLAIN, lambda m: m.drop("stss").add("stbl", Opaque(kind="stss", data=b"1"))),
    ("file-unreadable", PLAIN, lambda m: m.add("", *[Opaque(kind="mfhd")] * 1100)),
    ("box-missing", PLAIN, lambda m: m.drop("dinf")),
    ("box-repeated", PLAIN, lambda m: m.add("stbl", m["stss"])),
    ("ftyp-first", FRAGMENTS, lambda m: m.drop("ftyp")),
    ("moov-count", PLAIN, lambda m: m.drop("moov")),
    ("timescale-zero", PLAIN, lambda m: m.set("mdhd", timescale=0)),
    ("track-id", PLAIN, lambda m: m.set("mvhd", next_track_id=1)),
    (
        "track-reference",
        PLAIN,
        lambda m: m.add("trak", Tref(children=[TrackReference(kind="cdsc", track_ids=[0])])),
    ),
    ("media-header", PLAIN, lambda m: m.drop("vmhd")),
    ("data-reference", PLAIN, lambda m: m.set("avc1", data_reference_index=2)),
    ("configuration-missing", PLAIN, lambda m: m.drop("avcC")),
    ("entry-missing", FRAGMENTS, lambda m: m.set("tfhd", sample_description_index=2)),
    ("sample-outside", PLAIN, lambda m: m.set("mdat", data=m["mdat"].data[:-1])),
    ("brand-too-early", FRAGMENTS, lambda m: m.set("ftyp", major_brand="isom")),
    (
        "brand-missing",
        FRAGMENTS,
        lambda m: m.set("ftyp", major_brand="iso5", compatible_brands=[]).set("trun", version=1),
    ),
    ("version-needless", PLAIN, lambda m: m.set("mvhd", version=1)),
    ("table-count", PLAIN, lambda m: m.set("stts", sample_count=[99])),
    ("stss-order", PLAIN, lambda m: m.set("stss", sample_number=[13, 1])),
    ("stsc-order", PLAIN, lambda m: m.set("stsc", first_chunk=[0] * m["stsc"].entry_count)),
    ("duration-zero", PLAIN, lambda m: m.set("stts", sample_delta=[0])),
    ("composition-repeated", PLAIN, lambda m: offsets(m, lambda n: 3600 * (n == 0))),
    ("ctts-needless", PLAIN, lambda m: offsets(m, lambda n: 0)),
    ("offset-negative", PLAIN, lambda m: offsets(m.set("ctts", version=0), lambda n: 2**32 - 9)),
    ("cslg-range", PLAIN, lambda m: m.drop("cslg").add("stbl", Cslg())),
    ("leading-independent", FRAGMENTS, lambda m: m.flags(lambda n, flags: 0x06000000)),
    ("edit-invalid", PLAIN, lambda m: edits(m, Edit(segment_duration=1, media_time=-1))),
    ("track-duration", PLAIN, lambda m: m.set("tkhd", duration=5)),
    ("media-duration", PLAIN, lambda m: m.set("mdhd", duration=5)),
    ("mehd-duration", FRAGMENTS, lambda m: m.drop("mehd").add("mvex", Mehd(fragment_duration=5))),
    ("mvex-missing", FRAGMENTS, lambda m: m.drop("mvex")),
    ("trex-count", FRAGMENTS, lambda m: m.drop("trex")),
    ("sequence-number", FRAGMENTS, lambda m: m.set("mfhd", sequence_number=9)),
    ("tfdt-overlap", FRAGMENTS, lambda m: m.set("tfdt", 1, base_media_decode_time=5)),
    ("tfdt-gap", FRAGMENTS, lambda m: m.set("tfdt", -1, base_media_decode_time=10**6)),
    ("tfdt-order", FRAGMENTS, lambda m: m["traf"].children.reverse()),
    (
        "trun-flags",
        FRAGMENTS,
        lambda m: m.flags(lambda n, flags: flags).set("trun", first_sample_flags=0),
    ),
    ("empty-duration", FRAGMENTS, lambda m: m.set("tfhd", flags=0x30000)),
    ("data-offset", FRAGMENTS, lambda m: m.set("trun", data_offset=m["trun"].data_offset - 8)),
    (
        "sdtp-disagrees",
        FRAGMENTS,
        lambda m: m.drop("sdtp").add("traf", Sdtp(dependencies=[0x10] * m["trun"].sample_count)),
    ),
    ("group-undescribed", FRAGMENTS, lambda m: m.group(Roll(roll_distance=1)).drop("sgpd")),
    ("sbgp-count", FRAGMENTS, lambda m: m.add("traf", Sbgp(grouping_type="roll"))),
    ("group-repeated", FRAGMENTS, lambda m: m.add("traf", *[Sgpd(grouping_type="roll")] * 2)),
    ("sgpd-version", FRAGMENTS, lambda m: m.group(Roll(roll_distance=1)).set("sgpd", version=0)),
    ("group-value", FRAGMENTS, lambda m: m.group(Roll(roll_distance=0))),
    ("roll-negative", FRAGMENTS, lambda m: m.group(Roll(roll_distance=-1))),
    ("sbgp-version", FRAGMENTS, lambda m: m.group(Roll(roll_distance=1), version=1)),
    ("subsample-sizes", FRAGMENTS, too_many_subsamples),
    ("auxiliary-pair", FRAGMENTS, lambda m: auxiliary(m, 0, 0)),
    ("auxiliary-outside", FRAGMENTS, lambda m: auxiliary(m, 10**8)),
    ("sidx-track", INDEXED, lambda m: m.set("sidx", reference_id=7)),
    ("sidx-ranges", INDEXED, lambda m: m.set("sidx", first_offset=8)),
    ("sidx-time", INDEXED, lambda m: m.set("sidx", earliest_presentation_time=1)),
    ("sidx-duration", INDEXED, lambda m: reference(m, subsegment_duration=43201)),
    ("sidx-sap", "open/on-demand/video1/media.mp4", lambda m: reference(m, sap_type=1)),
    ("sidx-sap-delta", INDEXED, lambda m: reference(m, sap_delta_time=1)),
    ("ssix-ranges", INDEXED, lambda m: m.boxes.insert(3, Ssix())),
    ("prft-place", FRAGMENTS, lambda m: m.add("", Prft(reference_track_id=1))),
    ("mfro-size", FRAGMENTS, lambda m: index(m, size=1)),
    ("tfra-entry", FRAGMENTS, lambda m: index(m, moof_offset=5)),
    ("tfra-entry", FRAGMENTS, lambda m: index(m, time=77)),
)


@pytest.mark.parametrize(("rule", "name", "change"), CASES)
def test_rule(tmp_path_factory, rule, name, change):
    assert_breaks(tmp_path_factory, rule, name, change)
