"""Has FFmpeg decode the packets of a capture file, without real time and without loss."""

import re
import socket
import struct
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress


def datagrams(capture):
    """Return the time, the port and the payload of each record in a pcap file of ours."""
    at, found = 24, []
    while at < len(capture):
        seconds, micros, size, _ = struct.unpack_from("<4I", capture, at)
        frame = capture[at + 16 : at + 16 + size]
        found.append((seconds + micros / 1e6, int.from_bytes(frame[36:38]), frame[42:]))
        at += 16 + size
    return found


def decoded(*source):
    """Return the time and the checksum of each frame, for each of FFmpeg's audio and video."""
    command = ["ffmpeg", "-v", "error", *map(str, source), "-map", "0:v?", "-map", "0:a?"]
    command += ["-fps_mode", "passthrough", "-enc_time_base:v", "1/90000", "-f", "framemd5", "-"]
    text = subprocess.run(command, capture_output=True, text=True, timeout=60, check=True).stdout
    bases = [int(a) / int(b) for a, b in re.findall(r"#tb \d+: (\d+)/(\d+)", text)]
    streams = [[] for _ in bases]
    for row in (line.split(",") for line in text.splitlines() if not line.startswith("#")):
        streams[int(row[0])].append((int(row[2]) * bases[int(row[0])], row[5].strip()))
    return streams


def received(sdp, capture):
    """Return what `decoded` does, for a session. It goes to FFmpeg inside an RTSP connection."""
    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor(1) as pool:
        server.settimeout(60)
        serving = pool.submit(_serve, server, sdp, capture)
        url = f"rtsp://127.0.0.1:{server.getsockname()[1]}/"
        streams = decoded("-rtsp_transport", "tcp", "-i", url)
        serving.result()
    return streams


def _serve(server, sdp, capture):
    ports = [int(port) for port in re.findall(rb"m=\w+ (\d+)", sdp)]
    connection, _ = server.accept()
    connection.settimeout(60)
    with connection, connection.makefile("rb") as lines:
        request = b""
        while not request.startswith(b"PLAY"):
            request = b"".join(iter(lambda: (lines.readline() or b"\r\n").strip(b" "), b"\r\n"))
            assert request
            kept = b"".join(re.findall(rb"(?:CSeq|Transport): .*\n", request))
            body = sdp if request.startswith(b"DESCRIBE") else b""
            head = b"RTSP/1.0 200 OK\r\n%bSession: 1\r\nContent-Length: %d\r\n\r\n"
            connection.sendall(head % (kept, len(body)) + body)
        with suppress(ConnectionError):  # FFmpeg leaves once each stream has said BYE
            for _, port, data in datagrams(capture):
                if port & ~1 in ports:
                    channel = 2 * ports.index(port & ~1) + port % 2
                    connection.sendall(struct.pack(">cBH", b"$", channel, len(data)) + data)
            connection.shutdown(socket.SHUT_WR)
            lines.read()
