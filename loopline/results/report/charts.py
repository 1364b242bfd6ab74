"""Draws line charts as inline SVG, so that a report is one file and needs no plotting library."""

import math
from collections.abc import Mapping
from html import escape

import numpy as np

from loopline.results.thresholds import REPORT
from loopline_shared.arrays import Array

COLOURS = ("#2563eb", "#ea580c", "#16a34a", "#9333ea")
_WIDTH, _HEIGHT = 520, 210  # of a chart, in SVG units
_LEFT, _BOTTOM = 52, 36  # room for the axes' labels
_PAD = 10


def svg_points(x: Array, y: Array) -> str:
    """Formats `x` and `y` (N each, SVG units) for a polyline, leaving some out of a long one."""
    step = max(len(x) // REPORT.most_line_points, 1)
    return " ".join(f"{a:.1f},{b:.1f}" for a, b in zip([*x[::step], x[-1]], [*y[::step], y[-1]], strict=True))


def line_chart(title: str, x_label: str, x: Array, lines: Mapping[str, Array]) -> str:
    """Plots each of `lines` (N) against `x` (N)."""
    x_ticks = _ticks(x, 9)
    y_ticks = _ticks(np.concatenate(list(lines.values())))
    return _chart(title, x_label, {name: (x, y) for name, y in lines.items()}, x_ticks, y_ticks)


def plan_chart(title: str, paths: Mapping[str, Array]) -> str:
    """Plots paths (N x 2, metres) from above, with equal scales on both axes."""
    places = np.concatenate(list(paths.values()))
    aspect = (_WIDTH - 2 * _PAD - _LEFT) / (_HEIGHT - _BOTTOM - _PAD)
    middle = (places.min(axis=0) + places.max(axis=0)) / 2
    half = (np.ptp(places, axis=0) / [aspect, 1]).max() / 2
    y_ticks = _ticks(middle[1] + np.array([-half, half]))
    x_ticks = np.round(middle[0] + np.ptp(y_ticks) * aspect * np.linspace(-0.5, 0.5, 5), 2 if half < 50 else 0)
    return _chart(title, "", {name: (path[:, 0], path[:, 1]) for name, path in paths.items()}, x_ticks, y_ticks)


def _chart(title: str, x_label: str, lines: Mapping[str, tuple[Array, Array]], x_ticks: Array, y_ticks: Array) -> str:
    def across(values: Array) -> Array:
        return np.interp(values, x_ticks[[0, -1]], (_LEFT, _WIDTH - 2 * _PAD))

    def down(values: Array) -> Array:
        return np.interp(values, y_ticks[[0, -1]], (_HEIGHT - _BOTTOM, _PAD))

    parts = [f'<text x="{_WIDTH / 2}" y="{_HEIGHT - 3}" text-anchor="middle">{escape(x_label)}</text>']
    for tick, at in zip(y_ticks, down(y_ticks), strict=True):
        parts.append(f'<path d="M{_LEFT},{at:.1f}H{_WIDTH - 2 * _PAD}" stroke="#e2e8f0"/>')
        parts.append(f'<text x="{_LEFT - 6}" y="{at + 4:.1f}" text-anchor="end">{tick:g}</text>')
    for tick, at in zip(x_ticks, across(x_ticks), strict=True):
        parts.append(f'<text x="{at:.1f}" y="{_HEIGHT - _BOTTOM + 16}" text-anchor="middle">{tick:g}</text>')
    legend = ""
    for (name, (x, y)), colour in zip(lines.items(), COLOURS, strict=False):
        parts.append(
            f'<polyline points="{svg_points(across(x), down(y))}" fill="none" stroke="{colour}" stroke-width="1.5"/>'
        )
        if len(lines) > 1:
            legend += f' <span style="color:{colour}">&#9632; {escape(name)}</span>'
    drawing = f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" font-size="11" fill="#475569">{"".join(parts)}</svg>'
    return f"<figure><figcaption><b>{escape(title)}</b>{legend}</figcaption>{drawing}</figure>"


def _ticks(values: Array, most: int = 5) -> Array:
    """Returns round numbers that span `values`, about `most` steps apart from end to end."""
    low, high = float(values.min()), float(values.max())
    rough = max(high - low, 1e-3) / most
    power = 10 ** math.floor(math.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
    first = math.floor(low / step)
    return np.arange(first, max(math.ceil(high / step), first + 1) + 1) * step
