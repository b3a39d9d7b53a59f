"""How a codec divides one stream into several tracks."""

from typing import Final

from packager.media import Sample

#: "layers" takes in views, and "tiles" subpictures.
SPLITS: Final = ("layers", "tiles", "parameter-sets", "switching", "extractors")


class Splitter:
    """Divides the samples of one stream between several tracks."""

    def split(self, samples: list[Sample]) -> dict[str, list[Sample]]:
        """Take timed samples in decode order, and return the share of each track.

        A key is a word that ends the track's name, such as "layer1"; the main track's is "".
        A track need not have a sample for each of the stream's. See `Sample.share`.
        """
        raise NotImplementedError
