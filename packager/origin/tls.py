"""A server's certificate, which can be renewed while it listens."""

import os
import ssl
from pathlib import Path
from typing import NoReturn

from packager.errors import UsageError


class Certificate:
    """A PEM file with a chain of certificates, and one with their key unless it has that too."""

    def __init__(
        self, chain: str | os.PathLike[str], private_key: str | os.PathLike[str] | None = None
    ) -> None:
        self._chain, self._key = Path(chain), Path(private_key or chain)
        #: For a listener. It stays the same object, and each handshake takes the newest files.
        self.context = self._newest = context = self._load()
        context.sni_callback = self._choose

    def reload(self) -> None:
        """Read the files again. If they are wrong this raises, and the old ones stay in use."""
        self._newest = self._load()

    def _choose(self, connection: ssl.SSLSocket | ssl.SSLObject, *_: object) -> None:
        connection.context = self._newest

    def _load(self) -> ssl.SSLContext:
        for path, name, mark in (
            (self._chain, "certificate", b"CERTIFICATE-----"),
            (self._key, "private key", b"PRIVATE KEY-----"),
        ):
            if "-----BEGIN" in str(path):
                raise UsageError(f"give the {name} as the path of a file, and not as its text")
            try:
                with path.open("rb") as file:
                    if mark not in file.read(1 << 20):
                        raise UsageError(f"{path} has no {name} in PEM form; give a file that has")
            except OSError as error:
                raise UsageError(f"cannot read the {name} {path}: {error.strerror}") from None
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)  # which takes TLS 1.2 and later
        context.options |= ssl.OP_NO_RENEGOTIATION
        try:
            context.load_cert_chain(self._chain, self._key, self._refuse_passphrase)
        except OSError as error:
            reason = getattr(error, "reason", None) or "one of them is damaged"
            if "MISMATCH" in reason or reason == "NO_CERTIFICATE_ASSIGNED":
                reason = "the key is not that of the first certificate"
            raise UsageError(
                f"cannot use the certificate {self._chain} with the private key {self._key}: "
                + reason.lower().replace("_", " ")
            ) from None
        return context

    def _refuse_passphrase(self) -> NoReturn:
        """OpenSSL would ask for one on the terminal."""
        raise UsageError(
            f"the private key {self._key} has a passphrase; "
            "take it off with `openssl pkey -in FILE -out NEW`"
        )
