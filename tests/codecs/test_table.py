"""The table of codecs is complete, and agrees with the code that it names."""

from collections import Counter
from pathlib import Path

import av
import pytest

from packager import codecs
from packager.analysis.extraction.annexb import AnnexBWriter
from packager.analysis.extraction.reconstruction import Reconstruction
from packager.codecs import CODECS, by_record, by_sample_entry, load, lookup
from packager.codecs.base import Parser
from packager.codecs.clear_ranges import ClearRanges
from packager.codecs.subsamples import Divider
from packager.codecs.units import NalReader, UnitReader
from packager.diagnostics import Diagnostics
from packager.errors import UnsupportedError
from packager.isobmff.audio import AudioSampleEntry
from packager.isobmff.box import REGISTRY
from packager.isobmff.entries import VisualSampleEntry
from packager.isobmff.reader import load_families

each_codec = pytest.mark.parametrize("codec", CODECS, ids=lambda codec: codec.name)


def test_every_folder_has_an_entry():
    folders = {path.parent.name for path in Path(codecs.__file__).parent.glob("*/__init__.py")}
    assert {codec.location.partition(".")[0] for codec in CODECS} == folders - {"nal", "text"}


def test_no_name_or_type_has_two_meanings():
    bindings = {binding for codec in CODECS for binding in codec.bindings}
    outputs = {
        (name, suffix)
        for codec in CODECS
        for name, suffixes in codec.formats.items()
        for suffix in suffixes.split()
    }
    for names in (
        [name for codec in CODECS for name in (codec.name, *codec.aliases)],
        [entry for binding in bindings for entry in binding.entries],
        [binding.record for binding in bindings if binding.record],
        [suffix for _, suffix in outputs],
    ):
        assert [name for name, count in Counter(names).items() if count > 1] == []


@each_codec
def test_an_entry_names_code_of_the_right_sort(codec):
    assert issubclass(codec.parser(), Parser)
    assert all(lookup(name.upper()) is codec for name in (codec.name, *codec.aliases))
    extractor = load(codec.extractor, "packager.analysis.extraction")
    assert issubclass(extractor, Reconstruction) == bool(codec.nal_framing)
    assert codec.formats.keys() <= set((AnnexBWriter if codec.nal_framing else extractor).FORMATS)
    if codec.nal_framing:
        assert issubclass(load(codec.reader), NalReader)
        assert extractor.RECORDS[0] == codec.bindings[0].record
        assert (codec.nal_framing == "lengths") == extractor.LENGTH_PREFIXED
    elif codec.reader:
        assert issubclass(load(codec.reader), UnitReader)
    if codec.ranges:
        assert isinstance(codec.clear_ranges(Diagnostics()), ClearRanges)
    for binding in codec.bindings:
        assert not binding.divider or issubclass(load(binding.divider), Divider)
        assert not binding.decoder or av.Codec(binding.decoder, "r").type == codec.kind
        if binding.string_check:
            assert callable(load(binding.string_check, "packager.analysis.validation"))


@each_codec
def test_its_boxes_are_declared_and_lead_back_to_it(codec):
    load_families()
    layout = VisualSampleEntry if codec.kind == "video" else AudioSampleEntry
    assert all(REGISTRY["stsd", entry] is layout for b in codec.bindings for entry in b.entries)
    assert {*codec.dolby_entries, *codec.dolby_entries.values()} <= set(codec.bindings[0].entries)
    for binding in codec.bindings:
        assert all(by_sample_entry(entry)[1] is binding for entry in binding.entries)
        if binding.record:
            assert binding.record in {kind for _, kind in REGISTRY}
            assert by_record(binding.record)[1] is binding


@pytest.mark.parametrize(
    ("entry", "name", "record"),
    [
        ("dvav", "h264", "avcC"),
        ("mvc2", "h264", "mvcC"),
        ("lhe1", "hevc", "lhvC"),
        ("hvt1", "hevc", ""),
        ("vvs1", "vvc", "vvnC"),
        ("mp4a", "aac", "esds"),
        ("ec-3", "ac3", "dec3"),
    ],
)
def test_lookup_by_sample_entry(entry, name, record):
    codec, binding = by_sample_entry(entry)
    assert (codec.name, binding.record) == (name, record)


def test_what_the_table_lacks():
    assert by_sample_entry("wvtt") == by_record("pasp") == by_record("") == (None, None)
    with pytest.raises(UnsupportedError, match="h264, hevc, av1, vp9, vvc, evc and all audio can"):
        lookup("lcevc").clear_ranges(Diagnostics())
