"""VVC (ITU-T H.266), stored as 14496-15 clause 11 describes."""
