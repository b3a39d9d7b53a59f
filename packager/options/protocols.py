"""The options that an input may pass to FFmpeg's protocols.

They are listed, since FFmpeg takes those of its demuxers by the same way. Among them are all that
keep a playlist or a session description from naming local files, and each version adds more.
"""

from collections.abc import Mapping
from typing import Final

from packager.errors import UsageError
from packager.values import check_names

#: In this order: sockets, UDP and RTP, TLS, HTTP, RTSP, RTMP and SRT.
_KNOWN: Final = """
    rw_timeout timeout listen listen_timeout local_addr local_port send_buffer_size
    recv_buffer_size tcp_nodelay tcp_keepalive tcp_mss
    buffer_size fifo_size overrun_nonfatal localaddr localport pkt_size reuse reuse_socket broadcast
    connect sources block ttl dscp rtcp_port local_rtpport local_rtcpport
    tls_verify ca_file cert_file key_file verifyhost
    headers user_agent referer cookies http_proxy auth_type method content_type icy seekable offset
    end_offset multiple_requests max_redirects reconnect reconnect_at_eof reconnect_streamed
    reconnect_on_network_error reconnect_on_http_error reconnect_delay_max reconnect_max_retries
    reconnect_delay_total_max respect_retry_after
    rtsp_transport rtsp_flags allowed_media_types min_port max_port reorder_queue_size max_delay
    rtmp_app rtmp_buffer rtmp_conn rtmp_enhanced_codecs rtmp_flashver rtmp_listen rtmp_live
    rtmp_pageurl rtmp_playpath rtmp_subscribe rtmp_swfurl rtmp_tcurl
    mode streamid passphrase pbkeylen latency rcvlatency peerlatency connect_timeout transtype
    mss ffs rcvbuf sndbuf tsbpd tlpktdrop nakreport lossmaxttl minversion ipttl iptos
""".split()  # noqa: SIM905
_GUARDS: Final = ("list", "safe", "extension", "drefs", "absolute_path", "format_options")


def protocol_options(value: object) -> dict[str, str]:
    """Take a mapping, or words like KEY=VALUE. No value is ever shown, as it may be a secret."""
    words = [value] if isinstance(value, str) else value
    if isinstance(words, list | tuple) and all(isinstance(w, str) and "=" in w for w in words):
        value = dict(word.split("=", 1) for word in words)
    if not isinstance(value, Mapping):
        raise UsageError("the options of an input must be a mapping, or words like KEY=VALUE")
    for key, each in value.items():
        if not isinstance(each, str | int | float) or "\0" in str(each):
            raise UsageError(f"the input option {key} must be a string or a number")
        if key not in _KNOWN and any(word in str(key) for word in _GUARDS):
            raise UsageError(f"the input option {key} is refused, as it guards local files")
    check_names(map(str, value), _KNOWN, "input option")
    return {key: str(int(each) if isinstance(each, bool) else each) for key, each in value.items()}
