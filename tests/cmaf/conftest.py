import pytest

from tests.support.presentation import clip


@pytest.fixture(scope="session")
def film(tmp_path_factory):
    """Nine seconds with a key frame each second, and three B-frames in a pyramid."""
    return clip(tmp_path_factory.mktemp("boxes") / "film.mp4", 9, "-b_strategy 0")
