"""The MP4 reader: boxes, tracks and samples. It is given a read function, and does no I/O."""
