"""What the tests of the preview page share."""

MENU = ["hls.js", "dash.js", "Shaka Player, DASH", "Shaka Player, HLS"]
ROWS = "[...find('tbody').rows].map(row => [...row.cells].map(cell => cell.textContent))"


async def moves(tab):
    """Wait until the picture has moved for a while."""
    length = "(r => r.length && r.end(r.length - 1) - r.start(r.length - 1))(video.played)"
    await tab.until(f"player && video.videoHeight && {length} > 0.3")


async def plays(tab, player):
    await tab.choose("#player", player)
    await moves(tab)
