"""Common Encryption (ISO/IEC 23001-7). A run in the clear imports none of this."""
