"""Draws ratios to the disk's time as an SVG bar chart."""

from html import escape

LABELS, PLOT, ROW, GAP, TOP = 130, 520, 19, 34, 58


def draw(title: str, groups: dict[str, dict[str, float]]) -> str:
    scale = PLOT / max(value for bars in groups.values() for value in bars.values())
    shapes = [f'<text x="16" y="26" font-size="15" font-weight="bold">{escape(title)}</text>']
    y = TOP
    for work, bars in groups.items():
        shapes.append(f'<text x="16" y="{y}" font-weight="bold">{escape(work.replace("`", ""))}</text>')
        for name, value in bars.items():
            y += ROW
            colour = "#0969da" if name == "collectionfs" else "#afb8c1"
            shapes += [
                f'<text x="{LABELS - 8}" y="{y}" text-anchor="end">{escape(name)}</text>',
                f'<rect x="{LABELS}" y="{y - 12}" width="{value * scale:.1f}" height="15" fill="{colour}"/>',
                f'<text x="{LABELS + value * scale + 6:.1f}" y="{y}">{value:.1f}</text>',
            ]
        y += GAP
    size = f'width="{LABELS + PLOT + 50}" height="{y - GAP + 16}"'
    head = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="13" fill="#1f2328">'
    return "\n".join([head, '<rect width="100%" height="100%" fill="#fff"/>', *shapes, "</svg>\n"])
