"""What has been published, the names of its files, and its stored forms. Nothing here does I/O."""
