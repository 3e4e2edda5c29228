"""Draws Goldstone diagrams in SVG. Points are complex numbers, in pixels."""

from collections.abc import Iterable, Sequence
from itertools import pairwise, product
from typing import NamedTuple, TypeVar

from markupsafe import Markup

from mpccgen.dsl import Expression, Space
from mpccgen.report.document import markup

from .goldstone import Layout, Line, distance, lay_out
from .notation import SVG, TEXT, Summand, as_markup, folded

UNIT, RISE = 48, 70  # a bar's length, and the height from one operator to the next
MARGIN, CAPTION, HEADING, GAP = 25, 30, 30, 8
SHEET = 1240  # the width of a sheet of many diagrams
LETTER = 7.4  # about the width of one


class Drawing(NamedTuple):
    """Its SVG elements lie between (0, 0) and (width, height)."""

    elements: Markup
    width: float
    height: float


class Curve(NamedTuple):
    """A cubic Bezier curve."""

    points: tuple[complex, complex, complex, complex]

    def at(self, t: float) -> complex:
        a, b, c, d = self.points
        return (1 - t) ** 3 * a + 3 * t * (1 - t) * ((1 - t) * b + t * c) + t**3 * d

    def direction(self, t: float) -> complex:
        step = self.at(t + 0.01) - self.at(t - 0.01)
        return step / abs(step)

    @property
    def segments(self) -> list[tuple[complex, complex]]:
        return list(pairwise(self.at(n / 8) for n in range(9)))


def drawings(expression: Expression, holes: Space, particles: Space) -> list[Drawing]:
    """One for each term, or each two that P exchanges. Lines of a nested space are marked."""
    return [_draw(lay_out(summand.term, holes, particles), summand) for summand in folded(expression)]


def sheet(title: str, legend: str, panels: Iterable[tuple[str, str, Sequence[Drawing]]]) -> str:
    """An SVG file. Each panel has a name, a remark and its drawings, and they flow in rows."""
    boxes = [
        _Panel(("", "") if n else (name, remark), row)
        for name, remark, own in panels
        for n, row in enumerate(_rows(own))
    ]
    width = max([SHEET, *(box.width for box in boxes)])
    placed, y = [], 2.2 * HEADING
    for line in _rows(boxes):
        x, stretch = 0.0, width / max(sum(box.width for box in line), 0.7 * width)
        height = HEADING + max((drawing.height for box in line for drawing in box.drawings), default=0)
        for box in line:
            placed.append({**box._asdict(), "x": x, "y": y, "width": stretch * box.width - GAP, "height": height})
            x += stretch * box.width
        y += height + GAP
    return markup("sheet.svg.jinja", title=title, legend=legend, panels=placed, width=width - GAP, height=y - GAP)


class _Panel(NamedTuple):
    heading: tuple[str, str]
    drawings: Sequence[Drawing]

    @property
    def width(self) -> float:
        return GAP + max(sum(drawing.width for drawing in self.drawings), LETTER * len("".join(self.heading)) + MARGIN)


_Box = TypeVar("_Box", Drawing, _Panel)


def _rows(boxes: Sequence[_Box]) -> list[list[_Box]]:
    rows: list[list[_Box]] = [[]]
    for box in boxes:
        if rows[-1] and sum(other.width for other in rows[-1]) + box.width > SHEET:
            rows.append([])
        rows[-1].append(box)
    return rows


def _draw(layout: Layout, summand: Summand) -> Drawing:
    everything = [*layout.places.values(), *(end for line in layout.lines for end in (line.start, line.end))]
    left, right, top = min(z.real for z in everything), max(z.real for z in everything), max(z.imag for z in everything)
    caption = as_markup(SVG, [summand])
    width = max(UNIT * (right - left) + 2 * MARGIN, 0.85 * LETTER * len(caption.striptags()) + MARGIN / 2)

    def pixel(z: complex) -> complex:
        return complex(width / 2 + UNIT * (z.real - (left + right) / 2), 20 + RISE * (top - z.imag))

    operators, obstacles = [], []
    for operator in layout.operators:
        places = sorted((pixel(layout.places[vertex]) for vertex in operator.vertices), key=lambda z: z.real)
        overhang = 9 if operator.is_amplitude else 0
        obstacles.append((places[0] - overhang, places[-1] + overhang))
        operators.append(
            {
                "name": operator.name,
                "is_amplitude": operator.is_amplitude,
                "path": _path(*obstacles[-1]),
                "label": (places[0] + places[-1]) / 2 + (15j if operator.is_amplitude else -6j),
                "vertices": [(pixel(layout.places[vertex]), bool(vertex.indices)) for vertex in operator.vertices],
            }
        )
    curves = [_curve(line, layout.lines, pixel(line.start), pixel(line.end)) for line in layout.lines]
    lines = []
    for line, curve in zip(layout.lines, curves):
        others = obstacles + [segment for other in curves if other is not curve for segment in other.segments]
        t = max((0.5, 0.35, 0.68), key=lambda t: _room(curve.at(t), others, 12))
        tip, step = curve.at(t), curve.direction(t)
        if line.is_open:
            label = min(curve.at(0), curve.at(1), key=lambda z: z.imag) - 10j
        else:
            beside = (curve.at(t) + side * curve.direction(t) for t, side in product((0.5, 0.33, 0.67), (10j, -10j)))
            label = max(beside, key=lambda z: _room(z, others, 15))
        obstacles.append((label, label))
        lines.append(
            {
                "name": line.label.name,
                "marked": line.label.space.within is not None,
                "path": _path(*curve.points),
                "arrow": " ".join(_point(tip + step * corner) for corner in (5, -4 + 3.4j, -2, -4 - 3.4j)),
                "label": label + 4j,
            }
        )
    height = pixel(0).imag + CAPTION + 18
    values = {"operators": operators, "lines": lines, "caption": caption, "width": width, "height": height}
    return Drawing(Markup(markup("drawing.svg.jinja", text=TEXT.pieces([summand])[0], **values)), width, height)


def _curve(line: Line, lines: Sequence[Line], start: complex, end: complex) -> Curve:
    """Straight, unless it would lie on another line or on an operator."""
    if start == end:
        return Curve((start, start - 34 - 42j, start + 34 - 42j, end))
    twins = [other for other in lines if {other.start, other.end} == {line.start, line.end}]
    bow = 0j
    if start.imag == end.imag:
        bow = -24j * (1 + twins.index(line))
    elif len(twins) > 1:
        upwards = start - end if start.imag < end.imag else end - start  # the same for both, whatever their arrows
        bow = 17j * (2 * twins.index(line) - 1) * upwards / abs(upwards)
    return Curve((start, (3 * start + end) / 4 + bow, (start + 3 * end) / 4 + bow, end))


def _room(z: complex, segments: Sequence[tuple[complex, complex]], enough: float) -> float:
    return min([enough, *(distance(z, *segment) for segment in segments)])


def _point(z: complex) -> str:
    return f"{z.real:.1f},{z.imag:.1f}"


def _path(start: complex, *rest: complex) -> str:
    return f"M{_point(start)} {'L' if len(rest) == 1 else 'C'}{' '.join(map(_point, rest))}"
