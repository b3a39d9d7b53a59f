"""Chapter files, as tools write them and as people type them."""

from fractions import Fraction

import pytest

from packager import InputError
from packager.codecs.text.chapters import read_chapters
from packager.diagnostics import Diagnostics

WANTED = ((0, "Début"), (90, "Act 2: a = b & c"), (Fraction(7447, 2), "1984"))
ATOM = (
    "<ChapterAtom><ChapterTimeStart>{}</ChapterTimeStart>\n<ChapterDisplay>"
    "<ChapterString>{}</ChapterString></ChapterDisplay></ChapterAtom>\n"
)
FORMS = {
    "lines": "00:00 Début\n01:30 Act 2: a = b & c\n1:02:03.5 1984\n",
    "typed": "Chapters:\n\n1. [0:00] Début\n2) 1:30 \u2013 Act 2: a = b & c\n- (62:03.5) 1984",
    "unsorted": "1:02:03,500 1984\n0:00\tDébut\n1:30: Act 2: a = b & c",
    "ranges": "0:00 - 1:30 Début\n1:30-1:02:03 Act 2: a = b & c\n1:02:03.5 to 2:00:00 1984",
    "time last": "Début 0:00\nAct 2: a = b & c - 1:30\n1984 (1:02:03.5)",
    "csv": 'Time,Title\n00:00,Début\n"01:30","Act 2: a = b & c"\n1:02:03.5,1984\n,\n',
    "table": 'Name;Start;Note\nDébut;0:00;x\n"Act 2:\na = b & c";1:30;y\n1984;1:02:03,5\n;;',
    "ogm": "CHAPTER01=00:00:00.000\nCHAPTER01NAME=Début\nCHAPTER02=00:01:30.000\n"
    "CHAPTER02NAME=Act 2: a = b & c\nchapter3 = 01:02:03,500\nchapter3name = 1984",
    "ffmetadata": ";FFMETADATA1\ntitle=Film\n[CHAPTER]\nTIMEBASE=1/1000\nSTART=0\ntitle=Début\n"
    "[CHAPTER]\nSTART=90000000000\ntitle=Act 2:\\\na \\= b & c\n"
    "[CHAPTER]\nTIMEBASE=1/2\nSTART=7447\nEND=9000\nTITLE=1984\n[STREAM]\ntitle=Video\n",
    "webvtt": "WEBVTT\n\nNOTE made by hand\n\n1\n00:00.000 --> 01:30.000\nDébut\n\n"
    "01:30.000 --> 01:02:03.500\n<b>Act 2:</b>\na = b &amp; c\n\n1:02:03.500 --> 2:00:00.000\n1984",
    "matroska": "<Chapters><EditionEntry>"
    + ATOM.format("00:00:00.000000000", "Début")
    + ATOM.format("00:01:30.000000000", "Act 2: a = b &amp; c")
    + ATOM.format("01:02:03.500000000", "1984")
    + f"</EditionEntry><EditionEntry>{ATOM.format('00:00:05.0', 'Other')}",
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("encoding", "end"), [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_each_form_gives_the_same_chapters(form, encoding, end):
    data = FORMS[form].replace("\n", end).encode(encoding)
    assert read_chapters(data, Diagnostics(strict=True)) == WANTED


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Just words", "no chapters"),
        ("0:00 A\n0:75 B", "line 2: '0:75' is no time"),
        ("00:00:10:12 A", "line 1: '00:00:10:12' is no time"),
        ("0:10 A\n00:10 B", "line 2: a chapter starts at 00:00:10.000, where another"),
        ("CHAPTER01NAME=A", "line 1: chapter 1 has a name, but no time"),
        ("[CHAPTER]\nTIMEBASE=1/0\nSTART=1", "line 1: a chapter needs"),
        ("WEBVTT\n\n00:0x.000 --> 00:10.000\nA", "line 3"),
    ],
)
def test_a_wrong_file_is_refused_by_line(text, message):
    with pytest.raises(InputError, match=message):
        read_chapters(text.encode(), Diagnostics())


def test_a_line_with_no_time_and_a_code_page_get_warnings():
    diagnostics = Diagnostics()
    found = read_chapters("0:00 Déjà vu à côté\n1.30 Lost\n".encode("cp1252"), diagnostics)
    assert found == ((0, "Déjà vu à côté"),)
    assert "cp1252" in diagnostics.messages[0] and "line 2" in diagnostics.messages[1]
