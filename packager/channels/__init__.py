"""Many channels behind one set of ports: `cmafpack channels`."""
