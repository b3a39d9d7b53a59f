"""What the codecs made of NAL units share: H.264, HEVC and their successors."""
