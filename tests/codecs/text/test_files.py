"""Files as people save them."""

import re

import pytest

from packager.codecs.text import is_subtitles
from packager.diagnostics import Diagnostics
from packager.errors import InputError, UsageError
from tests.support.shared import media, shared
from tests.support.subtitles import CUES, FILES, SRT, WEBVTT, read, shown

SAVED = {
    "clean": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16be with no mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "cp1252": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank lines first": lambda text: f"\n\n{text}".encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "trailing spaces": lambda text: text.replace("\n", " \n").encode(),
    "padding": lambda text: text.encode() + b"\x1a\0\0",
    "points": lambda text: re.sub(r"(:\d\d),(\d{3})", r"\1.\2", text).encode(),
    "commas": lambda text: re.sub(r"(:\d\d)\.(\d\d)", r"\1,\2", text).encode(),
}
PHRASES = [
    ("cp1252", "de", "Schöne Grüße, das wäre für dich."),
    ("cp1252", "es", "¿Qué pasó? ¡El niño está aquí!"),
    ("cp1252", "en", "It\u2019s “fine” — really…"),
    ("cp1250", "pl", "Proszę, powiedz mi, gdzie są moje książki. Było późno."),
    ("cp1250", "cs", "Děkuji, příště už přijdu včas."),
    ("cp1254", "tr", "Teşekkür ederim, çok sağ ol."),
    ("cp1251", "ru", "Привет, как дела? Я давно тебя не видел, где ты был всё это время?"),
    ("cp1253", "el", "Καλημέρα, τι κάνεις; Δεν ξέρω πού είναι το σπίτι της μητέρας μου."),
    ("cp1255", "he", "שלום, מה שלומך? לא ראיתי אותך הרבה זמן, איפה היית כל השנה?"),
    ("cp1256", "ar", "مرحبا، كيف حالك؟ لم أرك منذ وقت طويل، أين كنت كل هذه المدة؟"),
    ("cp874", "th", "สวัสดีครับ วันนี้อากาศดีมาก เราจะไปกินข้าวที่ไหนกัน"),
    ("cp932", "ja", "こんにちは、お元気ですか。今日はとてもいい天気ですね。"),
    ("cp949", "ko", "안녕하세요, 오늘 날씨가 정말 좋네요. 어디에 가고 있어요?"),
    ("gbk", "zh", "你好。我们今天去哪里吃饭。我不知道他在说什么。"),
    ("cp950", "zh", "你好。我們今天去哪裡吃飯。我不知道他在說什麼。"),
]


def one_cue(text):
    return f"1\n00:00:01,000 --> 00:00:02,000\n{text}\n"


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("name", FILES)
def test_a_file_reads_the_same_however_it_was_saved(name, saved):
    data = SAVED[saved](FILES[name])
    assert is_subtitles(data)
    assert shown(read(data)) == CUES


@pytest.mark.parametrize(
    "text",
    [
        re.sub(r"(?m)^\d\n", "", SRT),
        SRT.replace("\n\n", "\n"),
        SRT.replace("\n", "\n\n"),
        SRT.replace(" --> ", "-->").replace("00:00:", "0:0:"),
        SRT.replace("00:00:", "00:00:0"),
    ],
    ids=["no numbers", "no blank lines", "double spacing", "short times", "long seconds"],
)
def test_srt_that_was_typed_loosely(text):
    assert shown(read(text)) == CUES


@pytest.mark.parametrize("hinted", [False, True])
@pytest.mark.parametrize(("encoding", "language", "phrase"), PHRASES, ids=lambda text: text[:6])
def test_a_guessed_code_page_is_named_with_the_option(encoding, language, phrase, hinted):
    diagnostics = Diagnostics()
    subtitles = read(one_cue(phrase).encode(encoding), diagnostics, language=language * hinted)
    assert subtitles.cues[0].text == phrase
    [message] = diagnostics.messages
    assert re.search(r"(cp|gb)\d+ is assumed, in which line 3 reads .*--encoding", message)


def test_a_named_encoding_settles_it():
    diagnostics = Diagnostics()
    assert read(one_cue("été").encode("cp850"), diagnostics, "cp850").cues[0].text == "été"
    assert not diagnostics.messages


def test_a_wrong_encoding_is_refused():
    with pytest.raises(UsageError, match="not a text encoding"):
        read(SRT, encoding="zlib")
    with pytest.raises(InputError, match=r"not ascii.*--encoding"):
        read(SRT, Diagnostics(), "ascii")


def test_a_bad_cue_is_named_by_its_line_and_the_rest_are_kept():
    text = SRT.replace("00:00:05,000", "00:00:xx,000")
    diagnostics = Diagnostics()
    assert shown(read(text, diagnostics)) == [CUES[0], CUES[2]]
    assert diagnostics.messages[0].startswith("line 7: the times")
    with pytest.raises(InputError, match="line 7"):
        read(text)


def test_srt_text_that_looks_like_markup_stays_text():
    [cue] = read(one_cue("<script>x</script> a --> b &amp; { \\an2}")).cues
    assert cue.text == "&lt;script&gt;x&lt;/script&gt; a --&gt; b &amp;amp; { \\an2}"


def test_an_invalid_setting_is_dropped_alone():
    """WebVTT 6.3."""
    text = WEBVTT.replace("line:0", "line:0 position:110% align:middle")
    assert read(text, Diagnostics()).cues[1].settings == "line:0 align:center"


@pytest.mark.parametrize("data", [b"", b"hello", b"<html/>", b"\x1aE\xdf\xa3\n" + SRT.encode()])
def test_other_files_are_not_taken_for_subtitles(data):
    assert not is_subtitles(data)


@pytest.mark.parametrize("name", media("text"))
def test_shared_files_keep_every_cue(name):
    data = shared(name).read_bytes()
    text = data.decode("utf-16" if "utf16" in name else "utf-8")
    assert is_subtitles(data)
    assert len(read(data, Diagnostics()).cues) == text.count("-->")
