"""TTML, with its profiles IMSC, EBU-TT and SMPTE-TT and its forerunner DFXP."""

from packager.codecs.text.ttml.reader import SampleReader, read

__all__ = ["SampleReader", "read"]
