"""The protection systems that can be signalled, and the pssh box of each (23001-7 8.1)."""

import re
from base64 import b64encode
from collections.abc import Mapping, Sequence
from struct import pack
from typing import Final
from uuid import UUID

from packager.cmaf.encryption.ciphers import encrypt_block
from packager.cmaf.encryption.keys import ContentKey
from packager.cmaf.header import Signalling
from packager.diagnostics import logger
from packager.errors import UsageError
from packager.isobmff.protection import Pssh

#: ClearKey uses the W3C's common pssh box.
SYSTEM_IDS: Final = {
    "clearkey": UUID("1077efec-c0b2-4d02-ace3-3c1e52e2fb4b"),
    "widevine": UUID("edef8ba9-79d6-4ace-a3c8-27dcd51d21ed"),
    "playready": UUID("9a04f079-9840-4286-ab92-e65be0885f95"),
    "fairplay": UUID("94ce86fb-07ff-4f43-adb8-93d2fa968ca2"),
}
_URN: Final = r"urn:uuid:[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}"
_URL: Final = re.compile(r"[a-z][a-z0-9+.-]*://[!#-;=?-~]{1,2000}", re.IGNORECASE)


def parse_systems(words: Sequence[str], scheme: str) -> dict[str, str]:
    """Read the option `drm`. Return each system's URL, which may be empty."""
    systems: dict[str, str] = {}
    for text in words:
        # A URL may have commas of its own.
        for word in re.split(
            rf",(?=\s*(?:{'|'.join(SYSTEM_IDS)}|{_URN})\s*(?:[,=]|$))", text, flags=re.I
        ):
            name, _, url = (part.strip() for part in word.partition("="))
            if name.lower() not in SYSTEM_IDS and not re.fullmatch(_URN, name.lower()):
                raise UsageError(f"unknown drm {name!r}; choose from {', '.join(SYSTEM_IDS)}")
            name = system_name(UUID(name[9:]).bytes) if ":" in name else name
            if url and not is_url(url):
                raise UsageError(f"the URL for {name} must be whole, and percent-encoded ASCII")
            if systems.get(name.lower()) not in (None, "", url):
                logger.warning("the drm %s is repeated, and only the last one counts", name)
            systems[name.lower()] = url
    if "fairplay" in systems and scheme != "cbcs":
        raise UsageError("FairPlay needs --encrypt cbcs")
    return systems


def is_url(text: str) -> bool:
    """Say whether a URL can stand between quotation marks as it is."""
    return bool(_URL.fullmatch(text))


def system_name(system: bytes) -> str:
    """Return our name for a system, or else its URN."""
    names = (name for name, known in SYSTEM_IDS.items() if known.bytes == system)
    return next(names, UUID(bytes=system).urn)


def chosen_systems(key: ContentKey, scheme: str, wanted: Mapping[str, str]) -> list[str]:
    """Return the systems to signal: those that are asked for, or that came with the key."""
    supplied = {system_name(system): each[2] for system, each in key.headers.items()}
    known = [n for n in SYSTEM_IDS if n in supplied and (n != "fairplay" or scheme == "cbcs")]
    names = list(wanted) or [*known, *(name for name in supplied if name not in SYSTEM_IDS)]
    # A playlist needs some key tag.
    in_hls = any(name in SYSTEM_IDS or supplied.get(name, Signalling()).keys for name in names)
    return names if in_hls else [*names, "clearkey"]


def signals(
    key: ContentKey, scheme: str, wanted: Mapping[str, str]
) -> tuple[tuple[tuple[str, str, str], ...], tuple[tuple[str, Signalling], ...]]:
    """Return each system's name, URL and pssh box in base64, and what came with the key."""
    found, signalling = [], []
    supplied = {system_name(system): each for system, each in key.headers.items()}
    for name in chosen_systems(key, scheme, wanted):
        box, uri, own = supplied.get(name, (b"", "", Signalling()))
        url = wanted.get(name, "").replace("{kid}", key.kid.hex())
        if name == "fairplay":
            own = own._replace(keys=(), session_keys=()) if url else own
            url = url or uri or f"skd://{key.kid.hex()}"
        found.append((name, url, b64encode(box or _pssh(name, key, scheme, url)).decode()))
        signalling += [(name, own)] * any(own)
    return tuple(found), tuple(signalling)


def _pssh(name: str, key: ContentKey, scheme: str, url: str) -> bytes:
    system = SYSTEM_IDS[name].bytes if name in SYSTEM_IDS else b""
    if name == "clearkey":
        return bytes(Pssh(system_id=system, kids=[key.kid]))
    if name == "widevine":
        return bytes(Pssh(system_id=system, data=_widevine(key, scheme)))
    if name == "playready":
        return bytes(Pssh(system_id=system, data=_playready(key, scheme, url)))
    return b""  # FairPlay signals its key in the playlist, and no other's data can be made


def _widevine(key: ContentKey, scheme: str) -> bytes:
    """The protocol buffer WidevinePsshData: key_id is field 2, and protection_scheme field 9."""
    code = int.from_bytes(scheme.encode())
    varint = bytes(code >> shift & 0x7F | 0x80 * (shift < 28) for shift in range(0, 35, 7))
    return b"\x12\x10" + key.kid + b"\x48" + varint


def _playready(key: ContentKey, scheme: str, url: str) -> bytes:
    """A PlayReady Object with one header. Version 4.0 is the widest known, but lacks CBC."""
    guid = UUID(bytes=key.kid).bytes_le
    kid = b64encode(guid).decode()
    if scheme == "cenc":
        checksum = b64encode(encrypt_block(key.secret, guid)[:8]).decode()
        version, info = "4.0", "<KEYLEN>16</KEYLEN><ALGID>AESCTR</ALGID>"
        rest = f"<KID>{kid}</KID><CHECKSUM>{checksum}</CHECKSUM>"
    else:
        version, info, rest = "4.3", f'<KIDS><KID ALGID="AESCBC" VALUE="{kid}"></KID></KIDS>', ""
    if url:
        rest += f"<LA_URL>{url.replace('&', '&amp;')}</LA_URL>"
    header = (
        '<WRMHEADER xmlns="http://schemas.microsoft.com/DRM/2007/03/PlayReadyHeader" '
        f'version="{version}.0.0"><DATA><PROTECTINFO>{info}</PROTECTINFO>{rest}</DATA></WRMHEADER>'
    ).encode("utf-16-le")
    return pack("<IHHH", 10 + len(header), 1, 1, len(header)) + header
