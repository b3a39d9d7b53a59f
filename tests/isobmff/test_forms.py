"""The forms give the bytes that the declarations give."""

from hypothesis import given, settings
from hypothesis import strategies as st

from packager.isobmff import forms
from packager.isobmff.fragments import Mfhd, Reference, Sidx, Tfdt, Tfhd, Trun
from packager.isobmff.tables import Sdtp

WORD = st.integers(0, 2**32 - 1)
TIME = WORD | st.integers(0, 2**64 - 1)
SEEDED = settings(derandomize=True, deadline=None, max_examples=60)


@SEEDED
@given(WORD, TIME, st.binary(), st.tuples(*[st.none() | WORD] * 3))
def test_small_boxes(number, time, dependencies, defaults):
    assert forms.mfhd(number) == bytes(Mfhd(sequence_number=number))
    assert forms.tfdt(time) == bytes(Tfdt(base_media_decode_time=time))
    assert forms.sdtp(dependencies) == bytes(Sdtp(dependencies=list(dependencies)))
    names = ("default_sample_duration", "default_sample_size", "default_sample_flags")
    box = Tfhd(flags=0x20000, track_id=number, sample_description_index=2)
    vars(box).update(zip(names, defaults, strict=True))
    assert forms.tfhd(number, 2, *defaults) == bytes(box)


@SEEDED
@given(st.data(), st.integers(1, 5), st.none() | WORD)
def test_trun(data, count, first_flags):
    cells = (WORD, WORD, WORD, st.integers(-(2**31), 2**31 - 1))
    columns = [data.draw(st.none() | st.lists(c, min_size=count, max_size=count)) for c in cells]
    names = ("sample_duration", "sample_size", "sample_flags", "sample_composition_time_offset")
    box = Trun(sample_count=count, data_offset=0, first_sample_flags=first_flags)
    vars(box).update(zip(names, columns, strict=True))
    assert forms.trun(count, first_flags, *columns) == bytes(box)


@SEEDED
@given(TIME, st.integers(0, 2**31 - 1), WORD, st.integers(0, 6))
def test_sidx(time, size, duration, sap):
    reference = Reference(referenced_size=size, subsegment_duration=duration, sap_delta_time=9)
    reference.starts_with_sap, reference.sap_type = int(sap > 0), sap
    box = Sidx(reference_id=3, timescale=7, earliest_presentation_time=time, references=[reference])
    assert forms.sidx(3, 7, time, size, duration, sap, 9) == bytes(box)
