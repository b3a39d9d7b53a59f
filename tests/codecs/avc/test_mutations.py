"""Mutated H.264 streams give samples or a PackagerError, and nothing else."""

from random import Random

import pytest

from packager.codecs.avc.parser import AvcParser
from tests.fuzz.contract import SEPARATOR, check
from tests.support import avc
from tests.support.avc_syntax import DELIMITER, Syntax, annexb, prefixed, recovery_point, sei
from tests.support.bits import Bits


def from_x264(params):
    """Slice data is never read, so most of it is left out."""
    return [unit[:40] for unit in avc.stream_units(avc.x264(params))]


def fields():
    syntax = Syntax(fields=True, order_type=1, pic_struct=True, hrd=True, pcm=False)
    stream = [*syntax.sets(), recovery_point(), sei((137, bytes(24)), (144, b"1234"))]
    for n, kind in enumerate("IPbPbP"):
        stream += [syntax.slice(kind, n, field=parity) for parity in ("top", "bottom")]
    return [*stream, DELIMITER, sei((1, b"\xff\xfa\x80")), syntax.slice("P", 6, reset=True)]


def slice_groups():
    stream = []
    for groups in (Bits().ue(1, 0, 1, 2), Bits().ue(1, 3, 0, 0), Bits().ue(1, 6, 3).u(4, 5)):
        syntax = Syntax(profile=88, width=2, rows=2, groups=groups, redundancy=True, pcm=False)
        stream += [*syntax.sets(), *(syntax.slice("IDR", first_mb=n) for n in (3, 0, 2))]
        stream += [syntax.slice("P", 1, 2, partition=True), b"\x63B"]
        stream += [syntax.slice("P", 1, 2, redundant=1)]
    return stream


SEEDS = {
    "open GOP": lambda: from_x264(f"{avc.OPEN_GOP}:slices=2:aud=1"),
    "refresh": lambda: from_x264(avc.REFRESH),
    "fields": fields,
    "slice groups": slice_groups,
}


def mutate(random, units):
    units = list(units)
    for _ in range(random.randint(1, 6)):
        index = random.randrange(len(units))
        unit, at = units[index], random.randrange(len(units[index]))
        flipped = unit[:at] + bytes([unit[at] ^ 1 << random.randrange(8)]) + unit[at + 1 :]
        units[index : index + 1] = random.choice(
            [[], [unit[: at + 1]], [flipped], [flipped, unit], [random.choice(units), unit]]
        )
    return units


@pytest.mark.parametrize("seed", SEEDS)
def test_mutated_streams(seed):
    random, original, survivors = Random(seed), SEEDS[seed](), 0
    for _ in range(100):
        units = mutate(random, original)
        survivors += check(AvcParser, annexb(units))
        framing = random.choice([annexb, prefixed])
        check(AvcParser, b"".join(SEPARATOR + framing([unit]) for unit in units))
    assert survivors > 70
