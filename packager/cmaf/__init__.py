"""From samples to CMAF: times, cuts and boxes. Nothing here does I/O or knows a codec."""
