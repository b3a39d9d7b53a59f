import pytest

from packager.codecs.text import TextWriter
from packager.diagnostics import Diagnostics
from packager.errors import InputError, UnsupportedError
from tests.support.subtitles import CUES, TTML, read, shown, ttml

NTSC = 'ttp:frameRate="30" ttp:frameRateMultiplier="1000 1001"'


def placed(styles, root="", more=""):
    head = f'<layout><region xml:id="r" {styles}/>{more}</layout>'
    return read(ttml('<p end="1s" region="r">a</p>', head, root))


@pytest.mark.parametrize(
    ("root", "time", "expected"),
    [
        ("", "1.5h", 5_400_000),
        ("", "00:00:01:15", 1500),
        ('ttp:frameRate="25" ttp:subFrameRate="2"', "00:00:01:05.1", 1220),
        ('ttp:tickRate="10000000"', "12340000t", 1234),
        ('ttp:frameRate="25"', "50t", 2000),
        (NTSC, "300f", 10_010),
        (NTSC, "01:00:00:00", 3_600_000),
        (f'{NTSC} ttp:timeBase="smpte"', "01:00:00:00", 3_603_600),
        (f'{NTSC} ttp:timeBase="smpte" ttp:dropMode="dropNTSC"', "01:00:00:00", 3_599_996),
    ],
)
def test_time_expressions(root, time, expected):
    """TTML1 10.3.1 and 6.2."""
    assert read(ttml(f'<p begin="{time}" dur="1s">a</p>', root=root)).cues[0].start == expected


def test_time_containers():
    """TTML1 10.4: children follow each other in a sequence, and end with their parent."""
    body = """<div begin="10s" end="15s" timeContainer="seq">
        <p dur="1s">a</p><p begin="1s" end="2s">b</p><p dur="9s">c</p><p dur="1s">d</p></div>"""
    assert shown(read(ttml(body))) == [
        (10000, 11000, "a"),
        (12000, 13000, "b"),
        (13000, 15000, "c"),
    ]


def test_each_change_inside_a_paragraph_begins_a_cue():
    body = '<p end="3s"><set begin="2s" tts:color="red"/>a <span begin="1s"> b</span></p>'
    expected = [(0, 1000, "a"), (1000, 2000, "a b"), (2000, 3000, "<c.red>a b</c>")]
    assert shown(read(ttml(body))) == expected


def test_text_with_no_end_gets_one_with_a_warning():
    diagnostics = Diagnostics()
    assert shown(read(ttml('<p begin="1s">a</p>'), diagnostics)) == [(1000, 11000, "a")]
    assert "has no end" in diagnostics.messages[0]


def test_styles_are_chained_inherited_and_overridden():
    """TTML1 8.4.4.2. The chain here is a loop, which must end."""
    head = """<styling><style xml:id="a" style="b" tts:color="red"/>
        <style xml:id="b" style="a" tts:color="blue" tts:fontWeight="bold"/></styling>"""
    body = '<p end="1s" style="a">x<span tts:fontWeight="normal">y</span></p>'
    assert read(ttml(body, head)).cues[0].text == "<c.red><b>x</b>y</c>"


def test_preserved_space_and_ruby():
    body = """<p end="1s" xml:space="preserve">a  b\nc</p><p end="1s"><span tts:ruby="container">
        <span tts:ruby="base">漢</span> <span tts:ruby="text">かん</span></span></p>"""
    texts = [cue.text for cue in read(ttml(body)).cues]
    assert texts == ["a  b\nc", "<ruby>漢<rt>かん</rt></ruby>"]


@pytest.mark.parametrize(
    ("styles", "root"),
    [
        ('tts:origin="10% 70%" tts:extent="80% 20%"', ""),
        ('tts:origin="64px 252px" tts:extent="512px 72px"', 'tts:extent="640px 360px"'),
        ('tts:origin="1c 7c" tts:extent="8c 2c"', 'ttp:cellResolution="10 10"'),
        ('tts:position="center bottom 10rh" tts:extent="80rw 20rh"', ""),
    ],
)
def test_a_region_becomes_cue_settings(styles, root):
    [cue] = placed(f'{styles} tts:displayAlign="after" tts:textAlign="center"', root).cues
    assert cue.settings == "line:90%,end position:50%,center size:80%"


@pytest.mark.parametrize(
    ("styles", "more", "codecs"),
    [
        ('tts:extent="50% 50%"', "", "stpp.ttml.im1t"),
        ('tts:extent="50% 50%" tts:shear="10%"', "", "stpp.ttml.im2t"),
        ('tts:extent="50% 50%" tts:fontSize="20px"', "", "stpp"),
        ('tts:extent="50% 50%"', '<region xml:id="s" tts:extent="9% 9%"/>', "stpp"),
    ],
)
def test_imsc_is_claimed_only_where_the_source_meets_it(styles, more, codecs):
    assert TextWriter(placed(styles, more=more), "stpp", "").description.codecs == codecs


def test_the_namespaces_of_dfxp():
    assert shown(read(TTML.replace("ns/ttml", "2006/10/ttaf1"))) == CUES


@pytest.mark.parametrize(
    "doctype",
    [
        '<!DOCTYPE tt [<!ENTITY a "aaaa"><!ENTITY x "&a;&a;">]>',
        '<!DOCTYPE tt [<!ENTITY x SYSTEM "{uri}">]>',
        '<!DOCTYPE tt SYSTEM "{uri}">',
        "",
    ],
)
def test_entities_are_not_expanded(doctype, tmp_path):
    other = tmp_path / "other.dtd"
    other.write_text('<!ENTITY x "outside">')
    text = ttml('<p end="1s">&x;</p>').replace("?>", "?>" + doctype.format(uri=other.as_uri()))
    with pytest.raises(InputError, match=r"line \d+: .*entities are not expanded"):
        read(text, Diagnostics())


def test_depth_and_growth_are_bounded():
    with pytest.raises(InputError, match="nested 64 deep"):
        read(ttml("<div>" * 2000 + "</div>" * 2000))
    spans = "".join(f'<span begin="{second}s">a</span>' for second in range(2000))
    with pytest.raises(InputError, match="changes too often"):
        read(ttml(f"<p>{spans}</p>"))


def test_images_are_refused():
    with pytest.raises(UnsupportedError, match="images"):
        read(ttml('<image end="1s" src="a.png"/>'))
