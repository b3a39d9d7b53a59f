"""All the manifests of a presentation."""

from collections.abc import Iterator

from packager.manifests.dash import mpd
from packager.manifests.hls import key_frame_playlist, media_playlist
from packager.manifests.hls_master import master_playlist
from packager.presentation.model import Presentation
from packager.presentation.names import KEY_FRAMES_NAME, PLAYLIST_NAME


def render(presentation: Presentation) -> Iterator[tuple[str, bytes]]:
    """Yield names and contents, each after those that it refers to."""
    naming = presentation.naming
    for rendition in (each for each in presentation.renditions if each.in_hls and naming.master):
        playlist = media_playlist(presentation, rendition)
        yield f"{rendition.name}/{PLAYLIST_NAME}", b"".join(playlist.full)
        if presentation.timing is None and (keys := key_frame_playlist(presentation, rendition)):
            yield f"{rendition.name}/{KEY_FRAMES_NAME}", keys
    if presentation.chapters or presentation.thumbnails:
        from packager.manifests.navigation import navigation_documents

        yield from navigation_documents(presentation)
    if naming.master and (master := master_playlist(presentation)):
        yield naming.master, master
    if naming.mpd:
        yield naming.mpd, mpd(presentation)
