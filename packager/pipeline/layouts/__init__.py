"""How chunks become files. A layout does no I/O: it leaves orders in an outbox."""
