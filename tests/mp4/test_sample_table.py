"""The columns of a sample table, and whether its boxes agree."""

from itertools import islice

import pytest

from packager.mp4.files import MediaFile
from packager.mp4.movie import Movie
from packager.mp4.sample_table import SampleTable
from tests.support.mp4 import box, movie

BOXES = {
    "stts": box("stts", 0, 2, 3, 10, 1, 20),
    "ctts": box("ctts", 0, 2, 1, 5, 3, -5),
    "stsc": box("stsc", 0, 2, 1, 2, 1, 2, 1, 2),
    "stsz": box("stsz", 0, 0, 4, 5, 6, 7, 8),
    "stco": box("stco", 0, 3, 100, 200, 50),
}


def table(**changed):
    return SampleTable(Movie(MediaFile.of(movie(*(BOXES | changed).values()))).tracks[1].stbl)


def test_columns():
    found = table()
    assert found.is_consistent()
    assert list(found.chunks()) == [(100, 2, 1), (200, 1, 2), (50, 1, 2)]
    assert list(found.offsets()) == [100, 105, 200, 50]
    assert (list(found.offsets(207)), list(found.offsets(206))) == ([100, 105, 200, 50], [100, 105])
    assert list(found.durations()) == [10, 10, 10, 20]
    assert list(islice(found.composition_offsets(), 5)) == [5, -5, -5, -5, 0]
    assert list(table(stsz=box("stsz", 0, 9, 4)).offsets()) == [100, 109, 200, 50]


@pytest.mark.parametrize(
    "changed",
    [
        {"stts": box("stts", 0, 1, 3, 10)},
        {"ctts": box("ctts", 0, 1, 5, 0)},
        {"stco": box("stco", 0, 4, 100, 200, 50, 60)},
        {"stsc": box("stsc", 0, 3, 1, 2, 1, 2, 7, 1, 2, 1, 1)},
    ],
)
def test_a_table_that_lists_other_samples_is_not_consistent(changed):
    assert not table(**changed).is_consistent()
