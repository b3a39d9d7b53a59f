"""How chunks become files. A layout tells the presentation of them, and queues sink operations."""
