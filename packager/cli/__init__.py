"""The `cmafpack` command. Each subcommand is a module with `add_arguments` and `run`."""

import gc
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import Final

from packager.cli.terminal import Messages, Parser, say
from packager.diagnostics import logger
from packager.errors import PackagerError, UsageError
from packager.version import VERSION

#: Only the module of the command that is called is imported.
COMMANDS: Final = {
    "package": "package files into DASH and HLS, or into one MP4",
    "edit": "remove tracks from a title, or change what its manifests say",
    "live": "run a live channel",
    "channels": "run many channels from one file, and take what encoders push",
    "batch": "package a catalogue, on this machine's cores or on a Dask cluster",
    "serve": "serve a folder over HTTP, with a page that plays it",
    "inspect": "show the boxes and samples of a file, or the structure of a raw stream",
    "validate": "check a file, an MPD or a playlist against the standards and its media",
    "extract": "turn a track of a file or a presentation back into an elementary stream",
}
_MOST_FILES: Final = 65536


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 1 for bad input or output, and 2 for a wrong call."""
    arguments = sys.argv[1:] if arguments is None else list(arguments)
    handler = Messages()
    logger.addHandler(handler)
    try:
        if not arguments or arguments[0] not in COMMANDS:
            return _without_command(arguments)
        name, *rest = arguments
        command = import_module(f"{__name__}.{name}")
        parser = Parser(prog=f"cmafpack {name}", description=command.__doc__)
        command.add_arguments(parser)
        if sys.argv[1:] == arguments:  # run as a program: its modules need no collecting
            gc.freeze()
            gc.set_threshold(20_000)
            if name == "package":  # or its reader and writer wait 5 ms for the GIL at each block
                sys.setswitchinterval(0.00005)
            elif name in ("live", "channels", "serve"):
                _allow_more_files()
        status: int = command.run(parser.parse_args(rest))
        sys.stdout.flush()
        return status
    except PackagerError as error:
        say(f"error: {error}")
        return 2 if isinstance(error, UsageError) else 1
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    except BrokenPipeError:  # as when `head` has seen enough
        _drop_output()
        return 141
    except OSError as error:  # as when standard output is a file on a full disk
        _drop_output()
        say(f"error: {error}")
        return 1
    finally:
        logger.removeHandler(handler)


def _allow_more_files() -> None:
    """Each viewer takes a descriptor. The usual soft limit of 1,024 only suits `select`."""
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _MOST_FILES if hard == resource.RLIM_INFINITY else min(hard, _MOST_FILES)
    if 0 <= soft < wanted:
        with suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def _drop_output() -> None:
    """Keep Python from trying again, at exit, to write what is buffered."""
    with suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _without_command(arguments: Sequence[str]) -> int:
    from packager.bitstream import KERNEL
    from packager.media import sample

    parser = Parser(
        prog="cmafpack",
        description="Package raw video or any container as CMAF, with DASH and HLS manifests.",
        epilog="Run `cmafpack COMMAND --help` for the options of a command.",
    )
    frames = "Python" if str(sample.__file__).endswith(".py") else "compiled"
    version = f"cmafpack {VERSION} (start code scanner: {KERNEL}; per-frame code: {frames})"
    parser.add_argument("--version", action="version", version=version)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary)
    parser.parse_args(arguments)
    return 2
