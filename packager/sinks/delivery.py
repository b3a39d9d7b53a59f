"""The options of an output."""

from typing import NamedTuple


class Delivery(NamedTuple):
    """What a sink must know of a run."""

    live: bool = False
    timeout: float = 30.0  # seconds that a request may take, beside the time for its bytes
    segment_seconds: float = 2.0
    manifest_age: int = 60  # seconds for which a cache may keep a manifest
    media_age: int = 86_400
    leave_open: bool = False
    durable: bool = False
    single_file: bool = False
    ca_file: str = ""
    client_cert: str = ""
