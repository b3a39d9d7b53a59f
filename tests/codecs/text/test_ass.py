import pysubs2
import pytest

from packager.diagnostics import Diagnostics
from tests.support.subtitles import ASS, ASS_HEADER, CUES, read, shown


def event(text, style="Default"):
    return f"Dialogue: 0,0:00:01.00,0:00:03.00,{style},,0,0,0,,{text}\n"


@pytest.mark.parametrize(
    ("source", "style", "text", "settings"),
    [
        ("a, b: c", "Missing", "a, b: c", ""),
        ("a", "Top", "a", "line:0"),
        (r"a{\r}b{\rDefault}c", "Sign", "<c.yellow.size_150><b>ab</b></c>c", ""),
        (r"{\c&H0000FF&}a{\c}b", "Default", "<c.red>a</c>b", ""),
        (r"{\an7\pos(64,90)}a", "Default", "a", "line:25% position:10% align:left"),
        (r"a\nb\hc\Nd{a comment}", "Default", "a b\xa0c\nd", ""),
        (r"{\p1}m 0 0 l 9 9{\p0}a", "Default", "a", ""),
        (r"{\k50}la{\k70}li{\k10}lo", "Default", "la<00:00:00.500>li<00:00:01.200>lo", ""),
        (r"{\t(0,9,\i1)\blur2\bord3}<b> \{a\} {", "Default", "&lt;b&gt; {a} {", ""),
    ],
)
def test_styles_and_overrides(source, style, text, settings):
    [cue] = read(ASS_HEADER + event(source, style)).cues
    assert (cue.text, cue.settings) == (text, settings)


def test_comments_and_copies_in_layers_are_not_shown():
    text = ASS_HEADER + event(r"{\bord4}a") + event("a") + event("b").replace("Dialogue", "Comment")
    assert shown(read(text)) == [(1000, 3000, "a")]


def test_the_format_line_gives_the_order_of_fields():
    text = "[Events]\nFormat: End, Start, Text\nDialogue: 0:00:02.00,0:00:01.00,a, b"
    assert shown(read(text)) == [(1000, 2000, "a, b")]


def test_a_damaged_format_line_loses_no_event():
    diagnostics = Diagnostics()
    assert shown(read(ASS.replace("Effect, Text", "Effect, Txet"), diagnostics)) == CUES
    assert diagnostics.messages[0].startswith("line 13: the Format")


def test_a_bad_event_is_named_by_its_line():
    diagnostics = Diagnostics()
    assert shown(read(ASS.replace("0:00:01.00", "soon"), diagnostics)) == CUES[1:]
    assert diagnostics.messages[0].startswith("line 14: the event")


@pytest.mark.parametrize("dialect", ["ass", "ssa"])
def test_scripts_that_pysubs2_wrote(dialect):
    script = pysubs2.SSAFile()
    script.events = pysubs2.SSAFile.from_string(ASS).events
    script.styles["Top"] = pysubs2.SSAStyle(alignment=pysubs2.Alignment.TOP_CENTER)
    subtitles = read(script.to_string(dialect))
    assert shown(subtitles) == CUES
    assert [cue.settings for cue in subtitles.cues] == ["", "line:0", ""]
