"""AC-4 (ETSI TS 103 190)."""
