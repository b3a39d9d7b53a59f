"""The preview page, and the list of a folder's titles."""
