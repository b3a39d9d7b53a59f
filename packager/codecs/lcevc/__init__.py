"""MPEG-5 Low Complexity Enhancement Video Coding (23094-2, carried by 14496-15 clause 13)."""
