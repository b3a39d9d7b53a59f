"""Keys for tests, and other programs' ways to encrypt and decrypt."""

import subprocess
from base64 import b64encode
from contextlib import suppress
from hashlib import sha256
from uuid import UUID
from zlib import crc32

import av

from packager.mp4.files import MediaFile
from packager.mp4.movie import Movie
from packager.mp4.protection import keying_of, ranges_in, row_of, scheme_of, source_of
from tests.support.presentation import files_of
from tests.support.shared import tool

SCHEMES = ("cenc", "cbcs")
KIDS = [sha256(b"id %d" % number).hexdigest()[:32] for number in range(8)]
SECRETS = [sha256(b"key %d" % number).hexdigest()[:32] for number in range(8)]
KEYS = [f"{kid}:{secret}" for kid, secret in zip(KIDS, SECRETS, strict=True)]


def in_base64(digits):
    return b64encode(bytes.fromhex(digits)).decode()


def leaks(data):
    """Say whether text or bytes hold a key, or half of one, in any usual spelling."""
    data = data if isinstance(data, bytes) else data.encode()
    for secret in SECRETS:
        raw = bytes.fromhex(secret)
        forms = (raw, b64encode(raw)[:20], repr(raw)[2:-1].encode())
        if secret[:16].encode() in data.lower() or any(form in data for form in forms):
            return True
    return False


def one_file(output, name):
    """Return a file with a track's init segment and all of its media."""
    if output.is_file():
        return output
    (data,) = files_of(output, name)
    path = output.with_name(f"{output.name}-{name}.mp4")
    path.write_bytes(data)
    return path


def ffmpeg_hashes(path, kind, secret=None, copy=False):
    """Return a hash of each frame that FFmpeg decodes or, with `copy`, of each packet."""
    hashes = []
    with av.open(str(path), options={"decryption_key": secret} if secret else {}) as container:
        for packet in container.demux(getattr(container.streams, kind)[0]):
            with suppress(av.InvalidDataError):
                hashes += [crc32(packet)] if copy else map(_hash, packet.decode())
    return hashes


def _hash(frame):
    return crc32(frame.to_ndarray().tobytes())


def _shaka(source, kind, out, options):
    command = [tool("packager"), f"in={source},stream={kind},out={out}", *options]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stderr
    return out


def shaka_decrypt(source, kind):
    keys = ",".join(f"label=K{n}:key_id={KIDS[n]}:key={SECRETS[n]}" for n in range(len(KIDS)))
    out = source.with_name(f"decrypted-{kind}.mp4")
    return _shaka(source, kind, out, ["--enable_raw_key_decryption", f"--keys={keys}"])


def shaka_encrypt(source, kind, scheme, *more):
    options = ["--enable_raw_key_encryption", f"--keys=key_id={KIDS[0]}:key={SECRETS[0]}"]
    options += [f"--protection_scheme={scheme}", "--clear_lead=0", "--segment_duration=1", *more]
    return _shaka(source, kind, source.with_name(f"shaka-{scheme}-{kind}.mp4"), options)


def samples_of(file):
    """Return the samples of a path, or of bytes."""
    movie = Movie(MediaFile.of(file if isinstance(file, bytes) else file.read_bytes()))
    samples = list(movie.samples())
    assert samples and not movie.faults
    return samples


def keyings(file):
    """Return each sample's key ID, IV and subsamples, or None for a clear one."""
    found = []
    for sample in samples_of(file):
        tenc = scheme_of(sample.entry)[1]
        if keying := tenc and keying_of(source_of(sample, tenc)):
            row = row_of(sample, keying.key)
            iv = keying.key.constant_iv or row.initialization_vector
            keying = (keying.key.kid.hex(), iv, ranges_in(row))
        found.append(keying)
    return found


def kids_of(file):
    return [keying and keying[0] for keying in keyings(file)]


def cpix(count, rules=(), systems="", periods="", attributes=""):
    """Return a document with some of the keys. Each rule is a key's number, and its filters."""
    keys = "".join(
        f'\n<ContentKey kid="{UUID(KIDS[n])}" {attributes}><Data><pskc:Secret><pskc:PlainValue>'
        f"{in_base64(SECRETS[n])}</pskc:PlainValue></pskc:Secret></Data></ContentKey>"
        for n in range(count)
    )
    uses = "".join(
        f'\n<ContentKeyUsageRule kid="{UUID(KIDS[n])}">{filters}</ContentKeyUsageRule>'
        for n, filters in rules
    )
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<CPIX xmlns="urn:dashif:org:cpix" '
        f'xmlns:pskc="urn:ietf:params:xml:ns:keyprov:pskc">\n<ContentKeyList>{keys}</ContentKeyList>'
        f"\n<DRMSystemList>{systems}</DRMSystemList>"
        f"\n<ContentKeyPeriodList>{periods}</ContentKeyPeriodList>"
        f"\n<ContentKeyUsageRuleList>{uses}</ContentKeyUsageRuleList>\n</CPIX>\n"
    )
