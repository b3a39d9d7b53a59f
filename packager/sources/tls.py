"""The certificate authorities that inputs are checked against.

They are the system's, those of SSL_CERT_FILE and SSL_CERT_DIR as OpenSSL reads them, and the user's
CA file. That adds to the others, since it may be there for the output alone.
"""

import os
import re
import socket
import ssl
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Final
from urllib.parse import urlsplit

from packager.errors import UsageError
from packager.urls import scheme_of

#: Where systems keep their authorities. A Python that brings its own OpenSSL may not know.
SYSTEM_FILES: Final = (
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/cert.pem",
    "/etc/ssl/ca-bundle.pem",
    "/etc/ssl/cert.pem",
)
#: FFmpeg's protocols that begin with TLS, and their ports.
PORTS: Final = {"https": 443, "tls": 443, "rtmps": 443, "rtmpts": 443, "rtsps": 322}
#: A file may hold a private key too, which must not be copied.
_CERTIFICATE: Final = re.compile(rb"-----BEGIN CERTIFICATE-----[^-]*-----END CERTIFICATE-----")


def _system_file() -> list[str]:
    named = os.environ.get("SSL_CERT_FILE")
    paths = [named] if named else [*SYSTEM_FILES, ssl.get_default_verify_paths().openssl_cafile]
    return [path for path in paths if os.path.isfile(path)][:1]


def _with_ca_file(trusted: ssl.SSLContext, ca_file: str) -> ssl.SSLContext:
    try:
        if ca_file:
            trusted.load_verify_locations(ca_file)
    except (OSError, ValueError) as error:
        why = "it is not a PEM file of certificates"
        why = why if isinstance(error, ssl.SSLError) else getattr(error, "strerror", why)
        raise UsageError(f"cannot read the CA file {ca_file}: {why}") from None
    return trusted


def context(ca_file: str) -> ssl.SSLContext:
    """Return the authorities for Python's own connections. This reads files, and so blocks."""
    trusted = ssl.create_default_context()
    for path in _system_file():
        with suppress(OSError):
            trusted.load_verify_locations(path)
    return _with_ca_file(trusted, ca_file)


@contextmanager
def ffmpeg_options(ca_file: str) -> Iterator[dict[str, str]]:
    """Give the authorities as FFmpeg takes them: in one file, which it reads at each connection.

    Left to itself, the FFmpeg in PyAV's wheels looks only where Red Hat keeps them.
    """
    _with_ca_file(ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), ca_file)
    paths = _system_file()
    folders = os.environ.get("SSL_CERT_DIR", "")
    if not folders and (not paths or os.environ.get("SSL_CERT_FILE")):
        folders = ssl.get_default_verify_paths().openssl_capath
    for folder in filter(None, folders.split(os.pathsep)):
        # These are the names that `openssl rehash` gives.
        paths += map(str, Path(folder).glob("[0-9a-f]" * 8 + ".[0-9]*"))
    paths += filter(None, [ca_file])
    if len(paths) < 2:
        yield {"ca_file": paths[0]} if paths else {}
        return
    with tempfile.NamedTemporaryFile(prefix="cmafpack-", suffix=".pem") as bundle:
        for path in paths:
            try:
                certificates = Path(path).read_bytes()
            except OSError:  # such as a link whose certificate was removed
                continue
            bundle.write(b"\n".join([*_CERTIFICATE.findall(certificates), b""]))
        bundle.flush()
        yield {"ca_file": bundle.name}


def distrust(error: BaseException) -> str:
    """Explain why a certificate was refused."""
    why = str(getattr(error, "verify_message", "")).rstrip(".")
    advice = "" if "mismatch" in why or "expired" in why else "; name a private CA with --ca-file"
    return f"its certificate is not trusted ({why}){advice}"


def find_distrust(url: str, ca_file: str, timeout: float) -> str:
    """Make a TLS handshake, and say what is wrong with its certificate, if anything."""
    if scheme_of(url) not in PORTS:
        return ""
    try:
        parts = urlsplit(url)
        host, port = parts.hostname or "", parts.port or PORTS[parts.scheme]
        with socket.create_connection((host, port), timeout) as connection:
            context(ca_file).wrap_socket(connection, server_hostname=host).close()
    except ssl.SSLCertVerificationError as error:
        return distrust(error)
    except (OSError, ValueError):
        pass
    return ""
