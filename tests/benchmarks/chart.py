"""The chart in docs/performance.md."""

from html import escape

COLOURS = {"cmafpack": "#1f6feb"}
NAMES = {"gpac": "GPAC", "ffmpeg": "FFmpeg", "packager": "Shaka Packager"}


def chart(results):
    """Return an SVG with a group of bars for each job, scaled to the slowest tool in it."""
    shapes, top = [], 16
    for title, costs in results.items():
        shapes.append(f'<text x="12" y="{top + 10}" font-weight="600">{escape(title)}</text>')
        top += 18
        for tool, cost in costs.items():
            width = 440 * cost.wall / max(other.wall for other in costs.values())
            colour = COLOURS.get(tool, "#b6bec8")
            shapes += [
                f'<text x="128" y="{top + 10}" text-anchor="end">{NAMES.get(tool, tool)}</text>',
                f'<rect x="136" y="{top}" width="{width:.1f}" height="12" fill="{colour}"/>',
                f'<text x="{142 + width:.1f}" y="{top + 10}">{cost.wall:.2f} s</text>',
            ]
            top += 16
        top += 12
    head = f'<svg xmlns="http://www.w3.org/2000/svg" width="640" height="{top}" '
    head += 'font-family="sans-serif" font-size="12" fill="#1f2328">'
    return "\n".join([head, '<rect width="100%" height="100%" fill="#fff"/>', *shapes, "</svg>\n"])
