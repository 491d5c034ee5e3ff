"""Matplotlib figures for papers. They need no pyplot, and leave the backend and rcParams alone."""

import io
import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import ListedColormap, Normalize, to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from loglin_spark.compare.comparison import Comparison
from loglin_spark.errors import InputError, listing
from loglin_spark.model.fitted import Fitted
from loglin_spark.report import comparison_view, effects, layout, model_view, style, text
from loglin_spark.report.distances import TREE_CAPTION, group_map, tree
from loglin_spark.report.network import Network, group_network, model_network

_PIXEL = 0.01
"""In inches: drawings are laid out in pixels."""
_POINTS = 72 * _PIXEL
_LINE = 0.17
_MOST_PANELS, _MOST_NUMBERED_LEVELS, _MOST_LABELLED_NETWORKS = 36, 14, 6
_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


class _Shown(Figure):
    """A notebook can show it even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=110)
        return picture.getvalue()


class _Sheet:
    """Warnings, a body and a caption. Places are in inches from the body's top left."""

    def __init__(self, width: float, height: float, faults: Sequence[str], caption: str) -> None:
        above = [line for fault in faults for line in textwrap.wrap(fault, int(width * 10.5))]
        below = textwrap.wrap(caption, int((width - 0.3) * 15.5))
        self._top = 0.1 + 1.2 * _LINE * len(above)
        self._size = width, self._top + height + _LINE * len(below) + 0.15
        self.figure = _Shown(self._size, facecolor="white")
        self.figure.set_layout_engine("none")
        if above:
            self.write(0.15, 0.08 - self._top, "\n".join(above), size=10, color=style.ALARM, weight="bold")
        self.write(0.15, height + 0.05, "\n".join(below), size=8, color=style.MUTED, linespacing=1.4)

    def at(self, x: float, y: float) -> tuple[float, float]:
        return x / self._size[0], 1 - (y + self._top) / self._size[1]

    def write(self, x: float, y: float, words: str, **looks: Any) -> None:
        looks = {"va": "top", "color": style.INK, **_PLAIN, **looks}
        self.figure.text(*self.at(x, y), words, **looks)

    def axes(self, x: float, y: float, width: float, height: float) -> Axes:
        axes = self.figure.add_axes((*self.at(x, y + height), width / self._size[0], height / self._size[1]))
        axes.set_facecolor("white")
        axes.grid(False)
        axes.minorticks_off()
        axes.spines[:].set_visible(False)
        axes.tick_params(length=0, labelsize=8.5, colors=style.INK)
        return axes

    def canvas(self, x: float, y: float, width: float, height: float, scale: float = 1) -> Axes:
        """Axes for a drawing of so many pixels."""
        axes = self.axes(x, y, width * _PIXEL * scale, height * _PIXEL * scale)
        axes.set(xlim=(0, width), ylim=(height, 0), xticks=[], yticks=[])
        return axes


def _label(axes: Axes, x: float, y: float, words: str, scale: float = 1, **looks: Any) -> None:
    usual = {"ha": "center", "va": "center", "color": style.INK, "size": text.LABEL_SIZE * _POINTS * scale}
    looks = {**usual, **_PLAIN, **looks}
    axes.text(x, y, words, **looks)


def network(model: Fitted) -> Figure:
    drawn = model_network(model)
    key = _Key(drawn, drawn.width * _PIXEL)
    sheet = _Sheet(key.width, drawn.height * _PIXEL + key.height, model_view.faults(model), _caption(drawn))
    _draw_network(sheet.canvas(0, 0, drawn.width, drawn.height), drawn, 1, labelled=True)
    key.draw(sheet, drawn.height * _PIXEL)
    return sheet.figure


def networks(comparison: Comparison) -> Figure:
    drawn, groups = group_network(comparison), list(comparison.models)[: comparison_view.MOST_NETWORKS]
    labelled = len(groups) <= _MOST_LABELLED_NETWORKS
    columns = len(groups) if len(groups) <= 3 else math.ceil(len(groups) ** 0.5)
    scale = min(0.85, 6 / (drawn.width * _PIXEL)) if labelled else 2.2 / (drawn.width * _PIXEL)
    across, down = drawn.width * _PIXEL * scale + 0.2, drawn.height * _PIXEL * scale + 0.4
    height, key = down * math.ceil(len(groups) / columns), _Key(drawn, across * columns)
    caption = _caption(drawn)
    if len(groups) < len(comparison.models):
        caption += f" These are the first {len(groups)} of {len(comparison.models):,} groups."
    sheet = _Sheet(key.width, height + key.height, comparison_view.faults(comparison), caption)
    for number, group in enumerate(groups):
        x, y = number % columns * across + 0.1, number // columns * down
        colour = style.ALARM if comparison.models[group].fault else style.INK
        sheet.write(x, y + 0.08, text.shortened(group, int(across * 9)), size=10, weight="bold", color=colour)
        axes = sheet.canvas(x, y + 0.3, drawn.width, drawn.height, scale)
        _draw_network(axes, drawn.of_group(group), scale if labelled else 1.4 * scale, labelled)
    key.draw(sheet, height)
    return sheet.figure


def _caption(drawn: Network) -> str:
    lines = "A line is an association given all other answers, and its width shows the strength."
    return f"{lines if drawn.links else 'There are no edges.'} {drawn.colouring} {drawn.left_out}"


def _dashes(stroke: style.Stroke, width: float) -> Any:
    # Matplotlib measures dashes in line widths.
    return (0, tuple(dash / width for dash in stroke.dashes)) if stroke.dashes else "solid"


def _draw_network(axes: Axes, drawn: Network, scale: float, labelled: bool) -> None:
    nodes, links = drawn.nodes.values(), drawn.links[::-1]
    if links:
        lines = LineCollection(
            [[(drawn.nodes[end].x, drawn.nodes[end].y) for end in link.ends] for link in links],
            linewidths=[drawn.line_width(link) * _POINTS * scale for link in links],
            colors=[to_rgba(style.STROKES[link.kind].colour, drawn.opacity(link)) for link in links],
            linestyles=[_dashes(style.STROKES[link.kind], drawn.line_width(link)) for link in links],
            zorder=1,
        )
        axes.add_collection(lines, autolim=False)
    markers = PolyCollection(
        [np.add(node.marker.outline, (node.x, node.y)) for node in nodes],
        facecolors=[node.marker.colour for node in nodes],
        edgecolors=style.INK,
        linewidths=0.5 * scale,
        zorder=2,
    )
    axes.add_collection(markers, autolim=False)
    halo = [withStroke(linewidth=2.4 * scale, foreground="white")]
    for node in nodes if labelled else ():
        _label(axes, node.x, node.y + layout.LABEL_DROP, node.label, scale, path_effects=halo)


class _Key:
    """A network's legend, which must know its height before the figure is made."""

    def __init__(self, drawn: Network, width: float) -> None:
        self._entries = [
            (text.shortened(name, 40), self._marker(marker)) for name, marker in drawn.legend
        ] + [(kind.meaning, self._line(kind, 3)) for kind in drawn.strokes]
        for share in (0.1, 1) if drawn.strongest else ():
            line = self._line(style.STROKES["edge"], style.line_width(share, 1))
            self._entries.append((f"strength {share * drawn.strongest:.2f}", line))
        widest = max((text.width(name) for name, _ in self._entries), default=0) * _PIXEL + 0.45
        self._columns = max(1, int((width - 0.1) / widest))
        self.width, self.height = width, 0.2 * math.ceil(len(self._entries) / self._columns) + 0.1

    @staticmethod
    def _marker(marker: style.Marker) -> Line2D:
        outline: Any = np.multiply([*marker.outline, marker.outline[0]], (1, -1))
        size = 1.7 * _POINTS * np.abs(outline).max()
        return Line2D([], [], ls="", marker=outline, ms=size, mfc=marker.colour, mec=style.INK, mew=0.5)

    @staticmethod
    def _line(stroke: style.Stroke, width: float) -> Line2D:
        dashes = _dashes(stroke, width)
        return Line2D(
            [],
            [],
            color=stroke.colour,
            lw=width * _POINTS,
            ls=dashes,
            alpha=style.line_opacity(width),
            solid_capstyle="butt",
        )

    def draw(self, sheet: _Sheet, y: float) -> None:
        if not self._entries:
            return
        # Names go in afterwards, because a legend drops those that start with an underscore.
        legend = sheet.figure.legend(
            [handle for _, handle in self._entries],
            ["entry"] * len(self._entries),
            loc="upper left",
            bbox_to_anchor=sheet.at(0.05, y),
            ncols=self._columns,
            frameon=False,
            fontsize=8.5,
            columnspacing=1.2,
            labelcolor=style.INK,
        )
        for label, (name, _) in zip(legend.get_texts(), self._entries, strict=True):
            label.set(text=name, **_PLAIN)


def effect(model: Fitted, variables: tuple[str, ...]) -> Figure:
    """The first variable makes the rows, the second the columns, and any others the panels."""
    axes = [model.domain.position(name) for name in variables]
    if not axes or len(set(axes)) < len(axes):
        raise InputError("Name one, two or three different variables, as in plot_effect('a', 'b').")
    if tuple(sorted(axes)) not in model.design.offsets:
        near = [":".join(model.names(term)) for term in model.design.terms if axes[0] in term]
        raise InputError(
            f"The model has no term {':'.join(variables)}. "
            f"Its terms with {variables[0]!r} are {listing(near)}."
        )
    table = effects.centred(model, axes)
    return (_dot_plot if len(axes) == 1 else _heatmaps)(table, model_view.faults(model))


def _level_names(table: effects.Effects, axis: int, between: str = " ", wrap: int = 40) -> list[str]:
    names = [textwrap.fill(text.shortened(level, 36), wrap) for level in table.variables[axis].shown_levels]
    if table.shares is None:
        return names
    return [f"{name}{between}({text.percent(s)})" for name, s in zip(names, table.shares[axis], strict=True)]


def _title(table: effects.Effects, axis: int, inches: float) -> str:
    variable = table.variables[axis]
    words = f"{variable.name}: {variable.label}" if variable.label else variable.name
    return textwrap.fill(words, max(14, int(inches * 11)), max_lines=2, placeholder="…")


def _widest(labels: Sequence[str]) -> float:
    return max(text.width(line) for label in labels for line in label.split("\n")) * _PIXEL


def _dot_plot(table: effects.Effects, faults: Sequence[str]) -> Figure:
    names = _level_names(table, 0)
    left, height = _widest(names) + 0.3, min(0.32 * len(names) + 0.2, 60)
    caption = "Effects with 95% intervals." if table.has_errors else "No standard errors are available."
    sheet = _Sheet(
        left + 4.2, height + 1.05, faults, caption + " Hollow: uncertain or rare." * bool(table.faint.any())
    )
    sheet.write(left, 0.05, _title(table, 0, 4), size=10, weight="bold")
    axes, rows = sheet.axes(left, 0.45, 3.9, height), np.arange(len(names))
    axes.axvline(0, color=style.MUTED, lw=0.8)
    axes.hlines(rows, table.estimate - table.margin, table.estimate + table.margin, color=style.ACCENT)
    fills = ["white" if faint else style.ACCENT for faint in table.faint]
    axes.scatter(table.estimate, rows, s=30, c=fills, edgecolors=style.ACCENT, zorder=3)
    axes.set_yticks(rows, names, **_PLAIN)
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.set_xlabel("sum-to-zero effect (log scale)", size=9, color=style.INK)
    axes.grid(axis="x", color=style.RULE, lw=0.6)
    axes.set_axisbelow(True)
    return sheet.figure


def _heatmaps(table: effects.Effects, faults: Sequence[str]) -> Figure:
    rows, columns, *others = table.estimate.shape
    count = math.prod(others)
    if count > _MOST_PANELS:
        raise InputError(f"That would take {count:,} panels. Name the variables with the most levels first.")
    numbered = max(rows, columns) <= _MOST_NUMBERED_LEVELS
    row_names = _level_names(table, 0, *(("\n", 20) if numbered else ()))
    column_names = _level_names(table, 1, *(("\n", 12) if numbered else ()))
    if numbered:
        width, height = columns * max(0.8, _widest(column_names) + 0.04), rows * 0.58
        foot = _LINE * max(name.count("\n") + 1 for name in column_names)
    else:
        width, height = (min(max(0.17 * levels, 1.5), 30) for levels in (columns, rows))
        foot = _widest(column_names)
    abreast = min(count, max(1, int(11 / width)))
    abreast = math.ceil(count / math.ceil(count / abreast))
    left, head = _widest(row_names) + 0.65, 0.1 + 0.2 * len(others)
    across, down = width + 0.2, head + height + foot + 0.45
    caption = "Sum-to-zero effects on the log scale, given all other answers. "
    if table.has_errors:
        caption += "Standard errors are in brackets. Bold: the 95% interval excludes zero. " * numbered
    else:
        caption += "No standard errors are available. "
    caption += "Pale: uncertain, or a rare answer." * bool(table.faint.any())
    sheet = _Sheet(left + abreast * across + 0.85, down * math.ceil(count / abreast), faults, caption)
    limit, colours = effects.colour_limit([table]), ListedColormap(style.PALETTE)
    tones = table.tones(limit)
    for number, panel in enumerate(np.ndindex(*others)):
        x, y = left + number % abreast * across, number // abreast * down
        titles = (
            f"{text.shortened(table.variables[axis].name)}: {_level_names(table, axis)[code]}"
            for axis, code in enumerate(panel, start=2)
        )
        sheet.write(x + width / 2, y + 0.08, "\n".join(titles), size=9, ha="center")
        axes = sheet.axes(x, y + head, width, height)
        shades = tones[(..., *panel)]
        axes.pcolormesh(shades, cmap=colours, vmin=-0.5, vmax=colours.N - 0.5, ec="white", lw=1.5 * numbered)
        axes.invert_yaxis()
        axes.set_xticks(np.arange(columns) + 0.5, column_names, rotation=0 if numbered else 90, **_PLAIN)
        axes.set_xlabel(_title(table, 1, width), size=9, weight="bold", color=style.INK, **_PLAIN)
        axes.set_yticks([])
        if number % abreast == 0:
            axes.set_yticks(np.arange(rows) + 0.5, row_names, **_PLAIN)
            axes.set_ylabel(_title(table, 0, height), size=9, weight="bold", color=style.INK, **_PLAIN)
        for cell in np.ndindex(rows, columns) if numbered else ():
            _number_cell(axes, table, (*cell, *panel), abs(shades[cell] - style.TONES) >= style.DARK_TONE)
    bar = sheet.axes(left + abreast * across, head, 0.13, min(height, 2.4))
    sheet.figure.colorbar(ScalarMappable(Normalize(-limit, limit), colours), cax=bar)
    bar.spines[:].set_visible(False)
    return sheet.figure


def _number_cell(axes: Axes, table: effects.Effects, cell: tuple[int, ...], dark: bool) -> None:
    estimate, error, x, y = table.estimate[cell], table.error[cell], cell[1] + 0.5, cell[0] + 0.5
    colour = "white" if dark else style.MUTED if table.faint[cell] else style.INK
    if np.isnan(estimate):
        _label(axes, x, y, "n/a", color=colour)
        return
    known, weight = not np.isnan(error), "bold" if table.clear[cell] else "normal"
    _label(
        axes,
        x,
        y - 0.13 * known,
        "+" * (round(float(estimate), 2) > 0) + text.number(estimate),
        color=colour,
        weight=weight,
    )
    if known:
        _label(axes, x, y + 0.18, f"({error:.2f})", 0.82, color=colour)


def distances(comparison: Comparison) -> Figure:
    if len(comparison.compared) < 2:
        raise InputError(
            "There are no distances to plot. They need two fitted groups with a question in common."
        )
    chart, branching = group_map(comparison), tree(comparison)
    beside = 0.5 + chart.width * _PIXEL
    sheet = _Sheet(
        beside + branching.width * _PIXEL,
        max(chart.height, branching.height) * _PIXEL + 0.4,
        comparison_view.faults(comparison),
        f"Distances are Jeffreys divergences. {chart.caption} {TREE_CAPTION}",
    )
    sheet.write(0.15, 0.05, "Map", size=10, weight="bold")
    axes = sheet.canvas(0.15, 0.3, chart.width, chart.height)
    axes.spines[:].set(visible=True, color=style.RULE)
    across, down = np.transpose([place.point for place in chart.places])
    axes.scatter(across, down, s=36, color=style.ACCENT, zorder=3)
    for place in chart.places:
        if place.leader:
            axes.plot(*np.transpose([place.point, place.leader]), color=style.EDGE, lw=0.5)
        if place.label:
            _label(axes, *place.label, place.name)

    sheet.write(beside, 0.05, "Dendrogram", size=10, weight="bold")
    axes = sheet.canvas(beside, 0.3, branching.width, branching.height)
    for x, label in branching.ticks:
        axes.plot([x, x], [0, branching.bottom], color=style.RULE, lw=0.6, zorder=0)
        _label(axes, x, branching.bottom + 12, label, color=style.MUTED)
    middle = (branching.left + branching.ticks[-1][0]) / 2
    _label(axes, middle, branching.bottom + 32, "distance", color=style.MUTED)
    axes.add_collection(
        LineCollection(branching.branches, colors=style.ACCENT, linewidths=1.2), autolim=False
    )
    for name, y in branching.leaves:
        _label(axes, branching.left - 7, y, name, ha="right")
    return sheet.figure
