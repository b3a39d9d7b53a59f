"""MPEG-5 Essential Video Coding (ISO/IEC 23094-1, carried by 14496-15 clause 12)."""
