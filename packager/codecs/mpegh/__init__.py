"""MPEG-H 3D Audio (ISO/IEC 23008-3)."""
