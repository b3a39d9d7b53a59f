"""The parts of the build that pyproject.toml cannot state."""

from setuptools import Extension, find_packages, setup

setup(
    packages=[*find_packages(include=["packager*"]), "packager.profiles"],
    package_dir={"packager.profiles": "profiles"},
    # Optional: with no compiler the install goes on, and the Python twins are used.
    ext_modules=[
        Extension("packager.bitstream._native", ["packager/bitstream/_native.c"], optional=True)
    ],
)
