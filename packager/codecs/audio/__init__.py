"""Audio codecs, a module for each, and the framing that several of them share."""
