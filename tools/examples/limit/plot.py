"""The demo's rates over time, as SVG."""

from traffic import BINS_A_SECOND, LIMIT, PHASES

_LEFT, _TOP, _WIDTH, _HEIGHT = 60, 40, 720, 240
_COLOURS = ["#1f6fb2", "#c4600a"]


def _x(seconds: float) -> float:
    return _LEFT + _WIDTH * seconds / PHASES[-1].end


def _y(rate: float) -> float:
    return _TOP + _HEIGHT * (1 - rate / (1.25 * LIMIT))


def _text(x: float, y: float, words: object, anchor: str = "middle", colour: str = "#333") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}" fill="{colour}">{words}</text>'


def draw(lines: dict[str, list[int]]) -> str:
    parts = ['<svg xmlns="http://www.w3.org/2000/svg" width="800" height="340" '
             'font-family="sans-serif" font-size="12">',
             '<rect width="800" height="340" fill="white"/>',
             _text(8, 14, f"Packets delivered a second, of {3 * LIMIT} sent", "start")]
    for number, phase in enumerate(PHASES):
        left, right = _x(phase.start), _x(phase.end)
        parts += [f'<rect x="{left}" y="{_TOP}" width="{right - left}" height="{_HEIGHT}" '
                  f'fill="{"#ececec" if number % 2 else "#f7f7f7"}"/>',
                  _text((left + right) / 2, _TOP - 6, phase.title),
                  _text(right, _y(0) + 16, f"{phase.end} s")]
    parts += [_text(_LEFT - 6, _y(rate) + 4, rate, "end")
              for rate in range(0, LIMIT + 1, LIMIT // 4)]
    parts.append(f'<path d="M{_LEFT} {_y(LIMIT)}h{_WIDTH}" stroke="#333" stroke-dasharray="4"/>')
    for number, (name, rates) in enumerate(lines.items()):
        points = " ".join(f"{_x((index + 0.5) / BINS_A_SECOND):.0f},{_y(rate):.0f}"
                          for index, rate in enumerate(rates))
        parts += [f'<polyline points="{points}" fill="none" stroke="{_COLOURS[number]}" '
                  'stroke-width="2"/>',
                  _text(_LEFT + 160 * number, _y(0) + 42, f"— {name}", "start", _COLOURS[number])]
    return "\n".join([*parts, "</svg>\n"])
