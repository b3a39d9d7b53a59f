"""A small stream for each layout of 14496-15."""

from tests.support import avc, avc_layers, evc, hevc_writer, vvc, vvc_writer
from tests.support.avc_layers import Layer
from tests.support.avc_syntax import Syntax
from tests.support.shared import shared

SPARSE_BASE = (0, 1, 4, 8)


def sparse_svc():
    """The base layer has every other picture, and the middle layer lacks the first of each GOP."""
    base, middle, top = Syntax(), Layer(), Layer(number=32, pps_id=2)
    units = [*base.sets(), *middle.sets(), top.pps()]
    for n in list(range(6)) * 2:
        kind = "P" if n else "IDR"
        units += [] if n % 2 else top.prefixed(base.slice(kind, n // 2, n))
        units += [layer.slice(kind, n, 2 * n) for layer in (middle, top)[not n :]]
    return units


def sparse_mvc():
    """The base view has 4 pictures in 12. The other lacks the first of all GOPs but one."""
    base, other = Syntax(profile=100), avc_layers.view(1, {0: (), 1: (0,)})
    units = [*base.sets(), *other.sets()]
    for number in range(36):
        n = number % 12
        kind = "P" if n else "IDR"
        if n in SPARSE_BASE:
            units += other.prefixed(base.slice(kind, SPARSE_BASE.index(n), n))
        units += [] if number and not n else [other.slice(kind, n, n)]
    return units


def plain_vvc():
    """An IDR picture, and then a CRA picture with a RASL picture. Each uses an APS."""
    w = vvc_writer
    units = [w.sps(), w.pps(), w.aps(1), w.picture(8, 0, lmcs=True)]
    units += [w.picture(0, 1, uses=1, level=1, lmcs=True), w.picture(9, 4, lmcs=True)]
    return [*units, w.picture(3, 3, uses=-1, level=1), w.picture(0, 5, uses=1)]


def refreshing_vvc():
    w = vvc_writer
    units = [w.sps(), w.pps(), w.picture(8, 0), w.picture(10, 1, uses=1, recovery=2)]
    return units + [w.picture(0, order, uses=1) for order in (2, 3, 4)]


def plain_evc():
    """Its second picture brings an APS."""
    gop = [evc.picture(evc.IDR), evc.aps(0), evc.picture(), evc.picture()]
    return [evc.sps(), evc.pps(), *gop * 2]


def layered_hevc():
    w = hevc_writer
    units = [w.layered_vps([[], [0]], [(64, 64), (128, 128)]), w.sps(), w.pps()]
    units += w.layer_headers(1)
    for n in (0, 1, 2) * 2:
        kind, refs = (w.TRAIL_R, [n - 1]) if n else (w.IDR_N_LP, ())
        units += [w.picture(kind, n, refs, layer=layer, pps_id=layer) for layer in (0, 1)]
    return units


def tiled_hevc():
    """Two tiles, one above the other."""
    w = hevc_writer
    units = [w.vps(), w.sps(), w.pps(tiles=w.ue(0, 1) + "10")]
    for n in (0, 1, 2) * 2:
        kind, refs = (w.TRAIL_R, [n - 1]) if n else (w.IDR_N_LP, ())
        units += [w.picture(kind, n, refs, address=address, end=w.ue(0)) for address in (0, 8)]
    return units


def _joined(extension, make):
    return lambda: [(extension, evc.annexb(make()))]


def _public(*names):
    return lambda: [(name[-3:], shared(f"media/{name}").read_bytes()) for name in names]


def _lcevc():
    data = avc.x264("keyint=4:bframes=0", frames=8)
    return [("264", data), ("lvc", evc.annexb(evc.enhancement(8, 4)))]


#: By name: what returns the extension and the bytes of each input, and the value of `split`.
STREAMS = {
    "vvc": (_joined("266", plain_vvc), "none"),
    "vvc-refresh": (_joined("266", refreshing_vvc), "none"),
    "vvc-sets": (_joined("266", plain_vvc), "parameter-sets"),
    "vvc-layers": (lambda: [("266", vvc.stream("OLS_A").read_bytes())], "layers"),
    "vvc-tiles": (lambda: [("266", vvc.stream("SUBPIC_C").read_bytes())], "tiles"),
    "evc": (lambda: [("evc", evc.raw(plain_evc()))], "none"),
    "lcevc": (_lcevc, "none"),
    "svc": (_joined("264", avc_layers.svc), "none"),
    "svc-layers": (_joined("264", avc_layers.svc), "layers"),
    "sparse-layers": (_joined("264", sparse_svc), "layers"),
    "sparse-views": (_joined("264", sparse_mvc), "layers"),
    "mvc": (_joined("264", avc_layers.mvc), "none"),
    "mvc-layers": (_joined("264", avc_layers.mvc), "layers"),
    "avc-sets": (_joined("264", avc_layers.svc), "parameter-sets"),
    "avc-switching": (
        _public(*(f"avc/gen_jm_sp_{n}.264" for n in ("hi", "lo", "switch"))),
        "switching",
    ),
    "shvc": (_joined("265", layered_hevc), "none"),
    "shvc-layers": (_joined("265", layered_hevc), "layers"),
    "mv-hevc": (_public("layered/mvhevc_stereo_spatial.265"), "none"),
    "mv-hevc-layers": (_public("layered/mvhevc_stereo_spatial.265"), "layers"),
    "hevc-tiles": (_joined("265", tiled_hevc), "tiles"),
}


def write_inputs(name, folder):
    """Return the paths of a stream's inputs, and the options to package them with."""
    make, split = STREAMS[name]
    paths = []
    for number, (extension, data) in enumerate(make()):
        paths.append(folder / f"input{number}.{extension}")
        paths[-1].write_bytes(data)
    return paths, {"split": split, "frame_rate": 25}
