"""HEVC (ITU-T H.265, carried by ISO/IEC 14496-15 clause 8)."""
