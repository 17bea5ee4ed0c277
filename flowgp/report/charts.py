"""The figures of a sweep. A setting has the same colour in all of them."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from flowgp.plots import scores
from flowgp.plots.colours import IDLE, PALETTE
from flowgp.plots.scores import Box
from flowgp.plots.style import label, logarithmic
from flowgp.report.comparison import Comparison, titles
from flowgp.report.design import LIKELIHOODS
from flowgp.report.wording import head
from flowgp.runs.payload import BOUND

WIDTH = 10
MOST_BOXES, MOST_CURVE_PANELS = 25, 6
LAYOUT = ("data.sparsity", "data.n", "data.d")
"""The keys that the paper's box plots put along the x axis, across the panels, and down them."""
MOST_LEVELS = (20, 5, 5, 6)
"""The most values along the x axis, panels across, panels down, and figures."""


class Charts:
    """Draws the figures of a comparison. Only the leading settings get colours."""

    def __init__(self, found: Comparison) -> None:
        self.found, self.score = found, label(head(found.score), 60)
        leaders = sorted(found.overall()["setting"].head(len(PALETTE)))
        self.colours = dict(zip(leaders, PALETTE, strict=False))
        values = found.repeats[found.score].dropna()
        self.values = {
            key: values.to_numpy()[at] for key, at in values.groupby(level=[0, 1]).indices.items()
        }

    def boxes(self) -> Iterator[Figure]:
        """Box plots of the repeats' scores: a row per setting, or faceted as in the paper."""
        if len(self.found.facets) == 1:
            yield self._ranked_boxes()
            return
        facets = self.found.facets.loc[sorted({facet for facet, _ in self.values})]
        keys = [key for key in LAYOUT if key in facets] + [k for k in facets if k not in LAYOUT]
        apart = [key for key in keys if key == LIKELIHOODS]  # whose scores share no axis
        keys = [key for key in keys if key not in apart]
        parts = keys[:1], keys[1:2], keys[2:3], keys[3:] + apart
        roles = [titles(facets[part]) for part in parts]
        layout = pd.DataFrame(np.transpose(roles), facets.index, ["x", "column", "row", "figure"])
        for role, most in zip(list(layout), MOST_LEVELS, strict=True):
            layout = layout[layout[role].isin(layout[role].unique()[:most])]
        for title, part in layout.groupby("figure", sort=False):
            yield self._faceted_boxes(str(title), part, "".join(keys[:1]))

    def curves(self) -> Figure | None:
        """ELBO curves, in a panel for each of a few data sets from across the sweep."""
        found, fits = self.found, self.found.finished.dropna(subset="elbo")
        fits = fits[fits["setting"].isin(self.colours)]
        # Seeds of one data set share a panel, since their ELBOs compare.
        fits = fits.assign(repeat=fits["rows"])
        sets = fits.groupby(["facet", "repeat"]).size().sort_values(ascending=False, kind="stable")
        if fits["facet"].nunique() > 1:
            sets = sets.groupby("facet").head(1)
        sets = sets.sort_index()
        facets, repeats = titles(found.facets), titles(found.design.row_sets)
        panels, drawn = {}, set()
        for facet, repeat in sets.index[_evenly_spaced(len(sets), MOST_CURVE_PANELS)]:
            rows = fits[(fits["facet"] == facet) & (fits["repeat"] == repeat)]
            curves = []
            for row in rows.groupby("setting").head(3).itertuples():
                folder = found.output_dirs[row.source].folder(row.trial)
                if (curve := folder.table("elbo.csv")) is not None:
                    curves.append((self.colours[row.setting], curve))
                    drawn.add(row.setting)
            if curves:
                panels[f"{facets[facet]} {repeats[repeat]}"] = curves
        if not panels:
            return None
        down, across = _grid(len(panels))
        figure = self._figure(3.2 if down == 1 else 2.6 * down, drawn)
        for k, (title, curves) in enumerate(panels.items(), 1):
            ax = scores.elbo_curves(figure.add_subplot(down, across, k), curves)
            words = [label(word, 40) for word in title.split()]
            lines = (" ".join(words[i : i + 3]) for i in range(0, len(words), 3))
            ax.set_title("\n".join(lines), fontsize=8)
        return figure

    def time_against_score(self) -> Figure | None:
        """A point per row of the table. Several facets are drawn as differences from a leader."""
        found = self.found
        relative = len(found.facets) > 1 or found.score == "elbo"
        relative &= found.score == "elbo" or bool(found.rows["leader"].any())
        y, error = ("difference", "difference_se") if relative else (found.score, "se")
        rows = found.rows.dropna(subset=[y, "fit_seconds"])
        if rows.empty or (LIKELIHOODS in found.facets and not relative):
            return None
        figure = self._figure(3.4, set(rows["setting"]))
        ax = figure.add_subplot()
        self._points(ax, rows["fit_seconds"], rows[y], rows["setting"])
        if len(rows) <= 40:
            colours = [self.colours.get(setting, IDLE) for setting in rows["setting"]]
            ax.vlines(rows["fit_seconds"], rows[y] - rows[error], rows[y] + rows[error], colours)
        ax.set(xlabel="seconds a fit", ylabel=self.score + " minus the leader's" * relative)
        if rows["fit_seconds"].max() > 10 * rows["fit_seconds"].min():
            logarithmic(ax.xaxis)
        if relative and rows[y].min() < -20 * (usual := rows[y][rows[y] < 0].abs().median()):
            ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(usual)))  # a few are far off
            ax.yaxis.set_major_formatter("{x:g}")
            ax.set_ylim(2 * ax.dataLim.y0, max(2 * ax.dataLim.y1, usual / 2))
        return figure

    def kl_against_time(self) -> Figure:
        """A point per setting, in a panel over all facets and in one for each of a few."""
        found, names = self.found, titles(self.found.facets)
        rows = found.rows.dropna(subset="kl")
        facets = rows["facet"].unique()
        picks = _evenly_spaced(len(facets), MOST_CURVE_PANELS - 1)
        panels = {names[f]: rows[rows["facet"] == f] for f in facets[picks]}
        if found.overall_kl is not None:
            panels = {"mean over all data sets": found.overall_kl.dropna(subset="kl")} | panels
        down, across = _grid(len(panels))
        figure = self._figure(3.4 if down == 1 else 2.7 * down, set(rows["setting"]))
        for k, (title, part) in enumerate(panels.items(), 1):
            ax = figure.add_subplot(down, across, k, xlabel="seconds a fit", ylabel="KL in nats")
            ax.set_title(label(title, 130 // across))
            for bound, some in part.groupby(BOUND):
                marker = "^" if bound else "o"
                self._points(ax, some["fit_seconds"], some["kl"], some["setting"], marker)
            if len(part) <= 40:
                x, y, error = part["fit_seconds"], part["kl"], part["difference_se"]
                colours = [self.colours.get(setting, IDLE) for setting in part["setting"]]
                ax.vlines(x, y - error, y + error, colours)
            for axis, values in ((ax.xaxis, part["fit_seconds"]), (ax.yaxis, part["kl"])):
                if values.max() > 10 * values.min() > 0:
                    logarithmic(axis)
        return figure

    def search(self) -> Figure:
        """The validation score against each key that a search explores."""
        found, fits = self.found, self.found.finished
        intervals = found.output_dir.manifest["search"]["intervals"]
        across = min(3, len(intervals))
        down = -(-len(intervals) // across)
        figure = Figure((WIDTH, 3 * down), layout="constrained")
        for k, (key, interval) in enumerate(intervals.items(), 1):
            ax = figure.add_subplot(down, across, k, xlabel=label(key), ylabel=self.score)
            tried = [found.output_dir.trials[number].swept[key] for number in fits["trial"]]
            self._points(
                ax, pd.Series(tried, fits.index, float), fits[found.score], fits["setting"]
            )
            if interval["log"]:
                logarithmic(ax.xaxis)
        return figure

    def _points(
        self, ax: Axes, x: pd.Series, y: pd.Series, settings: pd.Series, marker: str = "o"
    ) -> None:
        colours = settings.map(self.colours)
        rest, size = colours.isna(), 36 if len(x) <= 40 else 14
        style: dict[str, Any] = {"marker": marker, "lw": 0, "rasterized": len(x) > 1000}
        ax.scatter(x[rest], y[rest], 10, IDLE, alpha=0.5, **style)
        ax.scatter(x[~rest], y[~rest], size, list(colours[~rest]), **style)

    def _ranked_boxes(self) -> Figure:
        settings = [s for s in self.found.rows["setting"] if (0, s) in self.values][:MOST_BOXES]
        boxes = [
            Box(k, self.colours.get(s, IDLE), self.values[0, s]) for k, s in enumerate(settings)
        ]
        figure = Figure((WIDTH, 0.9 + 0.3 * len(boxes)), layout="constrained")
        ax, lowest = figure.add_subplot(), self._floor([0], settings)
        for box in boxes:
            scores.box(ax, box, 0.6, lowest, upright=False)
        ax.set_yticks(range(len(boxes)), [label(self.found.names[s], 60) for s in settings])
        ax.set(ylim=(len(boxes) - 0.4, -0.6), xlabel=self.score, axisbelow=True)
        ax.grid(color="#e6e8eb")
        return figure

    def _faceted_boxes(self, title: str, layout: pd.DataFrame, key: str) -> Figure:
        along, across, down = (list(layout[role].unique()) for role in ("x", "column", "row"))
        settings = [s for s in self.colours if any((f, s) in self.values for f in layout.index)]
        figure = self._figure(0.9 + 2.3 * len(down), set(settings))
        axes = figure.subplots(len(down), len(across), sharex=True, sharey="row", squeeze=False)
        width = 0.8 / max(2, len(settings))
        shifts = width * (np.arange(len(settings)) - (len(settings) - 1) / 2)
        for row, panels in zip(down, axes, strict=True):
            shown = layout[layout["row"] == row]
            boxes = [
                (panels[across.index(column)], Box(along.index(x) + shift, self.colours[s], values))
                for facet, x, column, *_ in shown.itertuples()
                for s, shift in zip(settings, shifts, strict=True)
                if (values := self.values.get((facet, s))) is not None
            ]
            lowest = self._floor(list(shown.index), settings) if boxes else 0
            for ax, box in boxes:
                scores.box(ax, box, 0.8 * width, lowest)
            panels[0].set_ylabel(f"{label(row)}\n{self.score}".strip())
        ticks = [label(x.partition("=")[2], 100 // (len(along) * len(across)) + 6) for x in along]
        for top, bottom, column in zip(axes[0], axes[-1], across, strict=True):
            top.set_title(label(column))
            bottom.set_xticks(range(len(along)), ticks)
            bottom.set(xlabel=label(key), xlim=(-0.5, len(along) - 0.5))
        for ax in axes.flat:
            ax.grid(axis="y", color="#e6e8eb")
            ax.set_axisbelow(True)
        if title:
            figure.suptitle(label(title, 100))
        return figure

    def _floor(self, facets: list[int], settings: list[int]) -> float:
        if "lpds" not in self.found.score:  # no other score runs off downwards
            return -np.inf
        parts = ([self.values[f, s] for s in settings if (f, s) in self.values] for f in facets)
        return scores.floor(np.concatenate(part) for part in parts if part)

    def _figure(self, height: float, settings: set[int]) -> Figure:
        """An empty figure with the legend of these settings below it."""
        names = {c: self.found.names[s] for s, c in self.colours.items() if s in settings}
        return _with_legend(height, {colour: name for colour, name in names.items() if name})


def timing(paces: pd.DataFrame) -> Figure:
    """Seconds per 100 steps against N. Past the palette's end, lines are dashed."""
    figure = Figure((WIDTH, 3.8), layout="constrained")
    ax = figure.add_subplot(xlabel="N", ylabel="seconds per 100 steps")
    styles = itertools.product(["-", "--"], PALETTE)
    lines = [
        ax.plot(row.dropna(), "o", ls=dashes, color=colour, ms=4)[0]
        for (_, row), (dashes, colour) in zip(paces.iterrows(), styles, strict=False)
    ]
    logarithmic(ax.xaxis)
    logarithmic(ax.yaxis)
    if len(paces.columns) <= 10:
        ax.set_xticks(list(paces.columns))
    if len(lines) > 1:
        names = [label(name, 60) for name in paces.index]
        figure.legend(lines, names, loc="outside right upper", frameon=False)
    return figure


def _evenly_spaced(length: int, most: int) -> np.ndarray:
    """At most `most` indices, spread evenly over a sequence of this length."""
    return np.linspace(0, length - 1, min(length, most)).round().astype(int)


def _grid(panels: int) -> tuple[int, int]:
    """The numbers of rows and of columns in which to lay out this many panels."""
    across = 2 if panels == 4 else min(3, panels)
    return -(-panels // across), across


def _with_legend(height: float, names: dict[str, str]) -> Figure:
    texts = [label(name, 110) for name in names.values()]
    columns = max(1, 135 // (max(map(len, texts), default=0) + 8))
    columns = len(PALETTE) if sum(len(text) + 8 for text in texts) <= 135 else columns
    figure = Figure((WIDTH, height + 0.2 * -(-len(texts) // columns)), layout="constrained")
    if texts:
        keys = [Patch(color=colour) for colour in names]
        figure.legend(keys, texts, loc="outside lower center", ncols=columns, frameon=False)
    return figure
