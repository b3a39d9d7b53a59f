"""cmafpack."""
