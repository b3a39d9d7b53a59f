"""The built-in packaging profiles, installed as `packager.profiles`."""
