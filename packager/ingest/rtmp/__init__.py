"""The server side of RTMP, for publishers. Only `listener` does I/O."""
