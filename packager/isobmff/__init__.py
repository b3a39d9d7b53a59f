"""The boxes of ISO/IEC 14496-12 and its codec bindings, a module for each family."""
