"""The channels file, read and checked. This blocks, and neither listens nor writes."""

import re
from dataclasses import dataclass, field, replace
from itertools import permutations
from pathlib import Path
from typing import Any, Final

from packager.batch.catalogue import about, output_identity
from packager.channels.secrets import Secrets
from packager.errors import PackagerError, UsageError
from packager.ingest.server import Ingest
from packager.options import jobs
from packager.options.documents import read_toml
from packager.options.inputs import INPUT_OPTIONS, Input, backup_of, url_of
from packager.options.profiles import built_in_profiles, load_settings
from packager.options.table import FILE_KEYS, OPTIONS, Secret, listed
from packager.origin.listen import parse_address
from packager.origin.live import OWN_PATHS, Origin, check_name
from packager.origin.signing import TokenSigner
from packager.origin.tls import Certificate
from packager.pipeline.channel import Channel
from packager.pipeline.inlet import Inlet
from packager.sinks.memory import MemorySink
from packager.sources.srt.sockets import as_passphrase
from packager.values import as_text, as_words, check_names

_INGESTS: Final = ("rtmp", "rtmps", "srt")
_LISTENERS: Final = ("listen", "admin", *_INGESTS)
_PEM_FILES: Final = ("certificate", "private_key")
_SERVER_KEYS: Final = (*_LISTENERS, *_PEM_FILES, "https", "workers", "cors", "channels")
_PACING: Final = ("realtime", "loop")
#: These stand only in a channel. The rest of its keys may also stand at the top, for all.
_OWN_KEYS: Final = ("inputs", "stream_key", "publisher")
_CHANNEL_KEYS: Final = (*jobs.KEYS, *_PACING, *_OWN_KEYS[1:], "passphrase", "token_secret")
_MOST_WORKERS: Final = 256


@dataclass(frozen=True)
class ChannelSpec:
    """What is packaged, and how. A channel is started again when this changes."""

    name: str
    inputs: list[Input] = field(repr=False)
    publisher: Input | None = field(repr=False)  # the options of the pushed input, if it has one
    output: str | None = field(repr=False)  # None for memory
    options: dict[str, Any] = field(repr=False, compare=False)  # the keywords of a Channel
    meaning: dict[str, object] = field(repr=False)  # the same, however they were spelt

    def channel(self, inlet: Inlet, memory: MemorySink) -> Channel:
        """Return the channel, not yet entered."""
        pushed = [replace(self.publisher, location=inlet)] if self.publisher else []
        return Channel(pushed + self.inputs, self.output or memory, name=self.name, **self.options)


@dataclass(frozen=True, repr=False)
class Access:
    """Who may push to a channel and who may play it. It can change while the channel runs."""

    stream_key: str | None = None
    passphrase: str | None = None
    signer: TokenSigner | None = None


@dataclass(frozen=True)
class ChannelsFile:
    """All that a file says."""

    path: Path
    fixed: dict[str, Any]  # the keys that only a restart can change
    cors: tuple[str, ...]
    channels: dict[str, ChannelSpec]
    access: dict[str, Access]


def read_channels(path: Path) -> ChannelsFile:
    """Read a file. Paths in it start from its folder."""
    values, secrets = read_toml(path, "channels file", quote=False), Secrets(path.parent)
    try:
        return _parse(secrets.resolve(values), path)
    except PackagerError as error:
        raise UsageError(f"{path}: {secrets.hide(str(error))}") from None


def read_signer(path: Path, name: str) -> TokenSigner:
    """Read what mints a channel's tokens. The file's other secrets need not be at hand."""
    values = read_toml(path, "channels file", quote=False)
    with about(str(path)):
        tables = _tables(values)
        check_names([name], tables, "channel")
        given = (values | tables[name]).get("token_secret", False)
        if signer := _signer(Secrets(path.parent).resolve(given, "token_secret")):
            return signer
        raise UsageError(f"channels.{name} has no token_secret, so it plays without a token")


def ingest_options(fixed: dict[str, Any]) -> dict[str, Any]:
    """Return the keywords of the Ingest."""
    return {key: fixed[key] for key in (*_INGESTS, *_PEM_FILES)}


def _parse(values: dict[str, Any], path: Path) -> ChannelsFile:
    check_names(values, (*_SERVER_KEYS, *_CHANNEL_KEYS), "key")
    if misplaced := [key for key in _OWN_KEYS if key in values]:
        raise UsageError(f"{misplaced[0]} belongs to one channel; put it under [channels.NAME]")
    tables = _tables(values)
    fixed, cors = _fixed(values, path.parent), as_words(values.get("cors", "*"), "cors")
    Origin(cors=cors)
    shared = {key: value for key, value in values.items() if key not in _SERVER_KEYS}
    _channel("default", shared, path.parent, whole=False)
    channels, access = {}, {}
    for name, table in tables.items():
        check_name(name, (*OWN_PATHS, "status"))
        with about(f"channels.{name}"):
            if general := [key for key in _SERVER_KEYS if key in table]:
                raise UsageError(f"{general[0]} is for all channels; put it above the first")
            check_names(table, _CHANNEL_KEYS, "key")
            channels[name], access[name] = _channel(name, shared | table, path.parent)
        channels[name].channel(Inlet(), MemorySink())  # which checks the options as a whole
    _check_outputs(channels)
    return ChannelsFile(path, fixed, cors, channels, access)


def _tables(values: dict[str, Any]) -> dict[str, dict[str, Any]]:
    tables = values.get("channels")
    if not isinstance(tables, dict) or not all(isinstance(each, dict) for each in tables.values()):
        raise UsageError("give each channel a table, such as [channels.studio]")
    return tables


def _fixed(values: dict[str, Any], folder: Path) -> dict[str, Any]:
    fixed: dict[str, Any] = dict.fromkeys((*_LISTENERS, *_PEM_FILES))
    for key, value in ({"listen": 8080} | values).items():
        if key in _LISTENERS:
            with about(key):
                fixed[key] = str(parse_address(str(value)))
        elif key in _PEM_FILES:
            fixed[key] = str(folder / Path(as_text(value, key)).expanduser())
    taken = [fixed[key] for key in _LISTENERS if fixed[key] and key != "srt"]  # that is UDP
    if twice := [each for each in taken if taken.count(each) > 1 and not each.endswith(":0")]:
        raise UsageError(f"two listeners have the address {twice[0]}")
    fixed["https"] = _switch(values.get("https", bool(fixed["certificate"])), "https")
    if fixed["https"] and not fixed["certificate"]:
        raise UsageError("https needs a certificate")
    Ingest(**ingest_options(fixed))
    if fixed["certificate"]:
        Certificate(fixed["certificate"], fixed["private_key"])
    workers = values.get("workers", 0)
    if isinstance(workers, str) and re.fullmatch("[0-9]{1,3}", workers):  # as from the environment
        workers = int(workers)
    fixed["workers"] = workers
    if type(workers) is not int or not 0 <= workers <= _MOST_WORKERS:
        raise UsageError(f"workers must be a number from 0 to {_MOST_WORKERS}, not {workers!r}")
    return fixed


def _channel(
    name: str, table: dict[str, Any], folder: Path, whole: bool = True
) -> tuple[ChannelSpec, Access]:
    table = dict(table)
    stream_key, passphrase = (_secret(table.pop(k, False), k) for k in ("stream_key", "passphrase"))
    access = Access(stream_key, passphrase, _signer(table.pop("token_secret", False)))
    pacing = {key: _switch(table.pop(key, False), key) for key in _PACING}
    given, publisher = table.pop("publisher", None), None
    if isinstance(table.get("output"), str):
        table["output"] = table["output"].replace("{name}", name)
    if table.get("output") == "memory":
        del table["output"]
    inputs, output, options = jobs.parse_job(table, folder)
    if access.stream_key or given is not None or not inputs:
        if not isinstance(given, dict | None):
            raise UsageError('publisher must be a table, such as { backup = "slate.mp4" }')
        check_names(given or (), INPUT_OPTIONS, "key of the publisher")
        (publisher,) = jobs.parse_job({"inputs": {"path": "push", **(given or {})}}, folder).inputs
    specs = [each for spec in (*inputs, publisher) if spec for each in (spec, backup_of(spec))]
    if any(each and url_of(each) == "-" for each in specs):
        raise UsageError("standard input cannot be an input here; use a named pipe, or push")
    options = _with_profile(options) | (pacing if inputs else {})  # a push has its own pace
    packaging = {key: value for key, value in options.items() if key in OPTIONS}
    if not whole:  # a channel may add what these lack, such as the key to a scheme
        packaging = {key: OPTIONS[key].check(value, key) for key, value in packaging.items()}
        return ChannelSpec(name, inputs, publisher, output, options, {}), access
    meaning = options | vars(load_settings(options["profile"], packaging | {"live": True}))
    meaning = {key: v.value if isinstance(v, Secret) else v for key, v in meaning.items()}
    meaning["profile"] = [_content(p) for key in FILE_KEYS for p in listed(meaning[key]) if p]
    return ChannelSpec(name, inputs, publisher, output, options, meaning), access


def _with_profile(options: dict[str, Any]) -> dict[str, Any]:
    """Take in a profile's file, so that what is in force stays so if that file goes wrong."""
    profile = as_text(options.get("profile", "live"), "profile")
    if not re.search(r"[./\\]", profile):
        check_names([profile], built_in_profiles(), "profile")
        return options | {"profile": profile}
    values = read_toml(Path(profile), "profile")
    with about(profile):
        check_names(values, ("extends", *OPTIONS), "key")
        check_names([base := str(values.pop("extends", "default"))], built_in_profiles(), "profile")
        for key, value in values.items():
            OPTIONS[key].check(value, key)
        return jobs.parse_job(values, Path(profile).parent).options | options | {"profile": base}


def _content(path: str) -> int:
    """Tell a file's versions apart."""
    try:
        with open(path, "rb") as file:
            return hash(file.read(1 << 24))
    except (OSError, ValueError) as error:
        raise UsageError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None


def _switch(value: object, key: str) -> bool:
    return bool(OPTIONS["live"].check(value, key))


def _secret(value: object, key: str) -> str | None:
    """No message here may quote the value."""
    if value is False:
        return None
    if not isinstance(value, str) or not value or not value.isprintable():
        forms = 'a line of text in quotes, { env = "NAME" }, { file = "PATH" } or false'
        raise UsageError(f"{key} must be {forms}")
    if key == "stream_key" and re.search(r"[ /?#]", value):
        raise UsageError("stream_key is part of a URL, so it cannot have a space, /, ? or #")
    if key == "passphrase":
        as_passphrase(value)
    return value


def _signer(value: object) -> TokenSigner | None:
    """The first of a list mints, and the tokens of all hold."""
    if value is False:
        return None
    given = value if value and isinstance(value, list) else [value]
    return TokenSigner(*(_secret(each, "token_secret") or "" for each in given))


def _check_outputs(channels: dict[str, ChannelSpec]) -> None:
    places = {name: output_identity(each.output) for name, each in channels.items() if each.output}
    for (name, place), (other, outer) in permutations(places.items(), 2):
        if f"{place}/".startswith(f"{outer}/"):
            fault = "the same output as" if place == outer else "its output inside that of"
            raise UsageError(
                f"channels.{name} has {fault} channels.{other}; give each its own, "
                'as with output = "out/{name}"'
            )
