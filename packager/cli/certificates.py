"""The flags that give `--listen` a certificate."""

import argparse
import asyncio
import signal
from collections.abc import Callable
from ssl import SSLContext

from packager.diagnostics import logger
from packager.errors import UsageError
from packager.origin.tls import Certificate


def add_certificate(add: Callable[..., object]) -> None:
    """Declare the flags."""
    add("--certificate", metavar="FILE", help="serve HTTPS with this PEM chain; SIGHUP reloads it")
    add("--private-key", metavar="FILE", help="its key, if that is not in the same file")


def tls_of(arguments: argparse.Namespace) -> SSLContext | None:
    """Load the certificate, if there is one, now and at each SIGHUP."""
    if arguments.private_key is not None and arguments.certificate is None:
        raise UsageError("--private-key needs --certificate")
    if arguments.certificate is None:
        return None
    if not arguments.listen:
        raise UsageError("--certificate needs --listen")
    certificate = Certificate(arguments.certificate, arguments.private_key)

    def reload() -> None:
        try:
            certificate.reload()
        except UsageError as error:
            logger.warning("%s; the old certificate stays in use", error)

    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, reload)
    return certificate.context
