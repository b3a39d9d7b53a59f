"""The page of `inspect --html`, opened as a file. ffprobe gives the values that it must show."""

import pytest

from packager.cli import main
from tests.browser.sources import make, pattern
from tests.support.mp4 import box, movie, probe

pytestmark = pytest.mark.asyncio(loop_scope="module")

CHOSEN = """Object.fromEntries([...document.querySelector(".chosen").children].map(
  pair => [...pair.children].map(each => each.textContent)))"""
ROWS = """[...document.querySelector("tbody").rows].map(row => Object.fromEntries(
  [...row.cells].map(cell => [cell.dataset.name, cell.textContent])))"""
#: Text that is small or sticks out of the window, and labels of a plot that overlap.
UNREADABLE = """(() => {
  const labels = [...document.querySelectorAll("text")], box = each => each.getBoundingClientRect();
  const meet = (a, b) => // a line of text is taller than its letters
    a.left < b.right && b.left < a.right && a.top + 3 < b.bottom && b.top + 3 < a.bottom;
  return [...document.body.querySelectorAll("*")].filter(each => {
    if (!each.checkVisibility() || each.children.length || !each.textContent) return false;
    const { left, right, height } = box(each);
    return left < 0 || right > document.documentElement.clientWidth || height < 11 ||
      labels.includes(each) && labels.some(other => other !== each && meet(box(each), box(other)));
  });
})()"""


def report(path, *options):
    page = path.with_name("report.html")
    main(["inspect", str(path), "--html", str(page), *options])
    return page


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    """Ten frames. A cut at the sixth comes too soon for a key frame."""
    path = tmp_path_factory.mktemp("clip") / "clip.mp4"
    source = "testsrc2=s=160x90:r=25:d=0.4,negate=enable='gte(n,5)'"
    make(path, source, "-c:v libx264 -x264-params min-keyint=50:scenecut=90")
    return path, report(path)


@pytest.fixture(scope="module")
def film(tmp_path_factory):
    """Two hours at a frame a second, in 300 fragments, with noise in one late frame."""
    path = tmp_path_factory.mktemp("film") / "film.mp4"
    source = "testsrc2=s=32x32:r=1:d=7200,noise=alls=100:enable='eq(n,6500)'"
    coding = "-c:v libx264 -preset ultrafast -qp 10 -g 24 -bsf filter_units=remove_types=6"
    make(path, source, f"{coding} -movflags frag_keyframe+empty_moov")
    return probe(path, "packets"), report(path)


@pytest.fixture(scope="module")
def odd(tmp_path_factory):
    """Markup wherever a file has text, a long list, and times that no double holds."""
    path = tmp_path_factory.mktemp("odd") / "<img src=x>$script\u00e9.mp4"
    markup = "</script><img src=x>\u202e\u00e9".encode()
    tables = (
        box("stts", 0, 0),
        box("stsz", 0, 0, 0),
        box("stsc", 0, 0),
        box("stco", 0, 0),
        box("sgpd", 1 << 24, b"<hr>", 1, 1, b"x"),
    )
    extends = box("mvex", box("trex", 0, 1, 1, 40, 1, 0))
    traf = box(
        "traf",
        box("tfhd", 1, 1, 0, 0),
        box("tfdt", 1 << 24, (2**53 + 1).to_bytes(8)),
        box("trun", 0x100, 100, *range(1001, 1101)),
        box("sbgp", 0, b"<hr>", 1, 100, 1),
    )
    header = movie(*tables, handler=b"<hr>", after=box("kind", 0, markup, b"\0\0") + extends)
    path.write_bytes(header + box("moof", box("mfhd", 0, 1), traf) + box("<hr>", bytes(99))[:-1])
    return report(path)


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    path = tmp_path_factory.mktemp("raw") / "raw.h264"
    make(path, pattern(90, 0.4))
    return report(path, "--max-samples", "7")


async def visit(tab, page, width=1280):
    await tab.resize(width, 900)
    tab.answers[page.as_uri()] = b""  # the one request that is allowed
    await tab.goto(page.as_uri())
    await tab.until("!!document.querySelector('.bar')")


async def count(tab, selector):
    return await tab.evaluate(f"document.querySelectorAll({selector!r}).length")


async def chosen(tab, number):
    await tab.until(f"{CHOSEN}.sample === '{number}'")
    return await tab.evaluate(CHOSEN)


async def enter(tab, selector, words):
    await tab.until(f"!document.querySelector({selector!r}).focus()")
    await tab.evaluate("document.activeElement.select()")
    await tab.press(*words, "Enter")


async def test_a_short_clip_has_its_length_its_kinds_of_picture_and_its_values(tab, clip):
    path, page = clip
    await visit(tab, page)
    frames = sorted(probe(path, "frames"), key=lambda frame: int(frame["pkt_pos"]))
    kinds = ["key" if frame["key_frame"] else frame["pict_type"] for frame in frames]
    assert (kinds.count("key"), kinds.count("I")) == (1, 1)
    bars = "[...document.querySelectorAll('.bar')].map(bar => bar.classList[1])"
    assert await tab.evaluate(bars) == kinds
    # Colour apart, a key frame and another I picture have marks of different shapes.
    marks = "[...document.querySelectorAll('.plot .mark')].map(mark => mark.getAttribute('d'))"
    assert ["a" in outline for outline in await tab.evaluate(marks)] == [False, True]
    packets = probe(path, "packets")
    rate = sum(int(packet["size"]) for packet in packets) * 8 / 0.4 / 1000
    totals = (await tab.text(".totals")).split()
    assert (
        " ".join(totals[:3] + totals[6:]) == "Length 0.400 s. Key frames: 1. Other I pictures: 1."
    )
    assert float(totals[4]) == pytest.approx(rate, abs=0.06)
    rows = await tab.evaluate(ROWS)
    assert [(row["size"], row["offset"], row["decoded"], row["shown"]) for row in rows] == [
        (p["size"], p["pos"], f"{p['dts_time'][:-3]} s", f"{p['pts_time'][:-3]} s") for p in packets
    ]
    assert rows[kinds.index("I")]["type"] == "I, not key"


async def test_two_hours_are_zoomed_and_read_by_keyboard(tab, film):
    packets, page = film
    await visit(tab, page)
    assert max(packets, key=lambda packet: int(packet["size"])) is packets[6500]
    named = f"Largest frame: #6501, {int(packets[6500]['size']):,} bytes, P, shown at 1:48:20.000"
    assert await tab.text(".largest") == named
    assert "where the 300 fragments start" in await tab.text(".view")
    assert not await count(tab, ".plot .bound")
    await tab.evaluate("document.querySelector('.go button').focus()")
    await tab.press("Tab", "End", "ArrowLeft")
    values = await chosen(tab, 7199)
    assert (values["size"], values["offset"]) == (packets[7198]["size"], packets[7198]["pos"])
    assert (values["decoded"], values["fragment"]) == ("1:59:58.000", "300")
    await tab.press("PageUp", "PageUp", "+", "+", "+")
    await tab.says(".view", "1:58:07.500 to 2:00:00.000")
    assert (await chosen(tab, 7153))["type"] == "key frame (I)"
    assert (await count(tab, ".bar"), await count(tab, ".plot .mark.key")) == (113, 4)
    lines = "document.querySelector('.plot .bound').getAttribute('d')"
    assert (await tab.evaluate(lines)).count("M") == 4
    await tab.press("[")
    await tab.says(".view", "1:57:11.250 to 1:59:03.750")
    await tab.press("0")
    await tab.says(".view", "0.000 s to 2:00:00.000")
    for words, number in [("1:30:00.5", 5401), ("#6,000", 6000), ("75", 76)]:
        await enter(tab, ".go input", words)
        await chosen(tab, number)
    await enter(tab, ".go input", "3:00:00")
    await tab.says(".refusal", "to 2:00:00.000, or a sample up to #7200")


async def test_two_hours_are_zoomed_and_read_by_touch(tab, film):
    await visit(tab, film[1], 390)
    await tab.touch("[data-key=ArrowRight]", 0.5)
    await chosen(tab, 6502)
    await tab.touch(".largest", 0.5)
    await chosen(tab, 6501)
    await tab.touch(".bar.key", 0.5)
    assert (await chosen(tab, 6505))["size"] == film[0][6504]["size"]
    await tab.touch("[data-key='0']", 0.5)
    await tab.says(".view", "0.000 s to 2:00:00.000")
    await tab.touch(".plot .rate", 0.3, 0.4, 0.45)
    await tab.until("!document.querySelector('.view').innerText.includes('2:00:00')")
    _, _, start, _, end, *_ = (await tab.text(".view")).split()
    assert (int(start[:2]), int(end[:2])) == pytest.approx((36, 54), abs=1.5)  # minutes


async def test_samples_and_boxes_are_searched_to_the_end(tab, film):
    packets, page = film
    await visit(tab, page)
    await tab.click(".samples summary")
    await enter(tab, ".samples [type=search]", "idr sample > 7000")
    await tab.says(".samples output", "1 to 8 of 8")
    keys = [n for n, packet in enumerate(packets, 1) if "K" in packet["flags"] and n > 7000]
    assert [int(row["sample"]) for row in await tab.evaluate(ROWS)] == keys
    await tab.click("tbody tr:last-child button")
    await chosen(tab, keys[-1])
    await enter(tab, ".samples [type=search]", "fragment>=299")
    await tab.choose(".samples select", "P")
    await tab.click(".samples .after")
    await tab.says(".samples output", "21 to 40 of 46")
    await tab.click("[data-kind=listing] summary")
    await enter(tab, "[data-kind=listing] input", "[moof]")
    await tab.says(".found", "Match 1 of 300")
    await tab.click(".back")
    await tab.says(".found", "Match 300 of 300")
    await tab.says(".lines", "[moof]")


async def test_text_stays_text_and_numbers_stay_whole(tab, odd):
    await visit(tab, odd)
    assert (await tab.text("h1")).endswith("/<img src=x>$script\u00e9.mp4")
    assert "<hr>" in await tab.text(".fault")
    await tab.click("[data-key=ArrowRight]")
    values = await chosen(tab, 2)
    assert values["dts"] == str(2**53 + 1 + 1001)
    assert "{<hr>:1}" in values["flags {groups} [units]"]
    await tab.click("[data-kind=listing] summary")
    await enter(tab, "[data-kind=listing] input", "<img")
    await tab.says(".lines [aria-current=true]", "</script><img src=x>\\u202e\u00e9")
    await enter(tab, "[data-kind=listing] input", "1099 1100")
    await tab.says(".lines [aria-current=true]", "#91: 1091 1092")
    assert not await count(tab, "img, hr")


async def test_a_raw_stream_that_is_cut_short_says_so(tab, raw):
    await visit(tab, raw)
    assert "Only 7 of the samples" in await tab.text(".totals")
    assert (await tab.evaluate(CHOSEN))["segment"] == "1"
    await tab.click("[data-kind=listing] summary")
    await tab.says(".lines", "SPS, from sample 1")


@pytest.mark.parametrize("width", [390, 1280])
async def test_all_is_readable(tab, clip, film, odd, width):
    for page in (clip[1], film[1], odd):
        await visit(tab, page, width)
        await tab.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
        await tab.until("!!document.querySelector('.lines div')")
        await tab.until(f"!{UNREADABLE}.length")
        await tab.click(".largest")
        await tab.until(f"!{UNREADABLE}.length")
