"""H.264/AVC (ITU-T H.264, carried by ISO/IEC 14496-15 clause 5)."""
