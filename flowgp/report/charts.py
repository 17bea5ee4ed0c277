"""The figures of a sweep. A setting has the same colour in all of them."""

import itertools
import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from flowgp.plots import relevance, scores
from flowgp.plots.colours import IDLE, PALETTE, TRUTH
from flowgp.plots.scores import Box
from flowgp.plots.style import WIDTH, label, logarithmic
from flowgp.report.comparison import Comparison, titles
from flowgp.report.design import LIKELIHOODS
from flowgp.report.wording import head
from flowgp.runs.payload import BOUND

MOST_BOXES, MOST_PANELS, WIDEST = 25, 6, 10
LAYOUT = ("data.sparsity", "data.n", "data.d")
"""The keys that the paper's box plots put along the x axis, across the panels, and down them."""
MOST_LEVELS = (20, 5, 5, 6)
"""The most values along the x axis, panels across, panels down, and figures."""


class Charts:
    """Draws the figures of a comparison. Only the leading settings get colours."""

    def __init__(self, found: Comparison) -> None:
        self.found, self.score = found, label(head(found.score))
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

    def curves(self) -> Iterator[Figure]:
        """ELBO curves, for each of a few data sets from across the sweep."""
        found, fits = self.found, self.found.finished.dropna(subset="elbo")
        fits = fits[fits["setting"].isin(self.colours)]
        # Seeds of one data set share a panel, since their ELBOs compare.
        sets = fits.groupby(["facet", "rows"]).size().sort_values(ascending=False, kind="stable")
        if fits["facet"].nunique() > 1:
            sets = sets.groupby("facet").head(1)
        for facet, rows in sets.sort_index().index[_evenly_spaced(len(sets), MOST_PANELS)]:
            own = fits[(fits["facet"] == facet) & (fits["rows"] == rows)].groupby("setting").head(3)
            tables = ((s, found.folder(k).table("elbo.csv")) for k, s in own["setting"].items())
            if curves := [(setting, curve) for setting, curve in tables if curve is not None]:
                figure = self._figure(2.6, {setting for setting, _ in curves})
                ax = figure.add_subplot(title=_lines(self.data_set(facet, rows)))
                scores.elbo_curves(ax, [(self.colours[s], curve) for s, curve in curves])
                yield figure

    def data_set(self, facet: int, rows: int) -> str:
        """The overrides that select these rows."""
        found = self.found
        return f"{titles(found.facets)[facet]} {titles(found.design.row_sets)[rows]}".strip()

    def overlaid_fits(self) -> pd.DataFrame:
        """A fit of each of several settings on one data set, with NUTS first if it has run."""
        found = self.found
        has_draws = ["posterior.csv" in info.sizes and bool(info.threshold) for info in found.infos]
        fits = found.finished[np.array(has_draws, bool)].drop_duplicates(
            ["facet", "rows", "setting"]
        )
        fits = fits.assign(is_nuts=fits["r_hat"].notna(), leads=fits["setting"].isin(self.colours))
        sets = fits.groupby(["facet", "rows"]).agg(nuts=("is_nuts", "any"), fits=("trial", "size"))
        if (sets := sets[sets["fits"] > 1]).empty:
            return fits[:0]
        facet, rows = sets.sort_values(["nuts", "fits"], ascending=False).index[0]
        fits = fits[(fits["facet"] == facet) & (fits["rows"] == rows)]
        return fits.sort_values(["is_nuts", "leads"], ascending=False).head(len(PALETTE))

    def posteriors(self, fits: pd.DataFrame) -> Iterator[Figure]:
        """The θ of `overlaid_fits`, for each of the covariates that they weigh most."""
        folders = [self.found.folder(index) for index in fits.index]
        tables = [folder.relevance() for folder in folders]
        paths = (folder.required("posterior.csv") for folder in folders)
        draws = [
            pd.read_csv(path, nrows=2000).iloc[:, table.index].set_axis(table["name"], axis=1)
            for path, table in zip(paths, tables, strict=True)
        ]
        free = (
            colour for colour in PALETTE if colour not in fits["setting"].map(self.colours).array
        )
        colours = [self.colours.get(setting) or next(free) for setting in fits["setting"]]
        names = dict(zip(colours, (self.found.names[s] for s in fits["setting"]), strict=True))
        weights = pd.concat(tables).groupby("name")[["probability", "median"]].mean()
        truth, threshold = folders[0].true_theta(), self.found.infos[fits.index[0]].threshold
        for name in weights.sort_values(list(weights), ascending=False).index[:MOST_PANELS]:
            figure = _with_legend(2.2, names)
            own = [(c, each[name]) for c, each in zip(colours, draws, strict=True) if name in each]
            ax = relevance.overlaid(figure.add_subplot(title=label(name, 44)), own, threshold)
            if truth is not None and truth.get(name, 0) > 0:
                ax.axvline(np.log10(truth[name]), color=TRUTH, ls=":")
            yield figure

    def time_against_score(self) -> Figure | None:
        """A point per row of the table. Several facets are drawn as differences from a leader."""
        found = self.found
        relative = len(found.facets) > 1 or found.score == "elbo"
        relative &= found.score == "elbo" or bool(found.rows["leader"].any())
        y, error = ("difference", "difference_se") if relative else (found.score, "se")
        rows = found.rows.dropna(subset=[y, "fit_seconds"])
        if rows.empty or (LIKELIHOODS in found.facets and not relative):
            return None
        figure = self._figure(3, set(rows["setting"]))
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

    def kl_against_time(self) -> Iterator[Figure]:
        """A point per setting, in a panel over all facets and in one for each of a few."""
        found, names = self.found, titles(self.found.facets)
        rows = found.rows.dropna(subset="kl")
        facets = rows["facet"].unique()
        picks = _evenly_spaced(len(facets), MOST_PANELS - 1)
        panels = {names[f]: rows[rows["facet"] == f] for f in facets[picks]}
        if found.overall_kl is not None:
            panels = {"mean over all data sets": found.overall_kl.dropna(subset="kl")} | panels
        for title, part in panels.items():
            figure = self._figure(2.8, set(part["setting"]))
            ax = figure.add_subplot(
                title=_lines(title), xlabel="seconds a fit", ylabel="KL in nats"
            )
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
            yield figure

    def search(self) -> Iterator[Figure]:
        """The validation score against each key that a search explores."""
        found, fits = self.found, self.found.finished
        for key, interval in found.output_dir.manifest["search"]["intervals"].items():
            figure = self._figure(2.8, set())
            ax = figure.add_subplot(xlabel=label(key), ylabel=self.score)
            tried = [found.output_dir.trials[number].swept[key] for number in fits["trial"]]
            self._points(
                ax, pd.Series(tried, fits.index, float), fits[found.score], fits["setting"]
            )
            if interval["log"]:
                logarithmic(ax.xaxis)
            yield figure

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
        figure = Figure((WIDTH, 0.7 + 0.45 * len(boxes)), layout="constrained")
        ax, lowest = figure.add_subplot(), self._floor([0], settings)
        for box in boxes:
            scores.box(ax, box, 0.35, lowest, upright=False)
        for row, setting in enumerate(settings):  # above its box, a long name takes no width
            name = label(self.found.names[setting], 54)
            ax.text(0.01, row - 0.27, name, transform=ax.get_yaxis_transform(), size=8)
        ax.set(ylim=(len(boxes) - 0.6, -0.7), yticks=[], xlabel=self.score, axisbelow=True)
        ax.grid(color="#e6e8eb")
        return figure

    def _faceted_boxes(self, title: str, layout: pd.DataFrame, key: str) -> Figure:
        along, across, down = (list(layout[role].unique()) for role in ("x", "column", "row"))
        settings = [s for s in self.colours if any((f, s) in self.values for f in layout.index)]
        inches = 0.6 + len(across) * max(1.6, 0.18 * len(along) * (1 + len(settings)))
        inches = min(max(inches, WIDTH), WIDEST)
        figure = self._figure(0.9 + 2.3 * len(down), set(settings), inches)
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
        room = int(12 * inches) // (len(along) * len(across)) + 2
        ticks = [label(x.partition("=")[2], room) for x in along]
        for top, bottom, column in zip(axes[0], axes[-1], across, strict=True):
            top.set_title(label(column, int(12 * inches) // len(across)))
            bottom.set_xticks(range(len(along)), ticks)
            bottom.set(xlabel=label(key), xlim=(-0.5, len(along) - 0.5))
        for ax in axes.flat:
            ax.grid(axis="y", color="#e6e8eb")
            ax.set_axisbelow(True)
        if title:
            figure.suptitle(_lines(title))
        return figure

    def _floor(self, facets: list[int], settings: list[int]) -> float:
        if "lpds" not in self.found.score:  # no other score runs off downwards
            return -np.inf
        parts = ([self.values[f, s] for s in settings if (f, s) in self.values] for f in facets)
        return scores.floor(np.concatenate(part) for part in parts if part)

    def _figure(self, height: float, settings: set[int], width: float = WIDTH) -> Figure:
        """An empty figure with the legend of these settings below it."""
        names = {c: self.found.names[s] for s, c in self.colours.items() if s in settings}
        return _with_legend(height, {colour: name for colour, name in names.items() if name}, width)


def timing(paces: pd.DataFrame) -> Figure:
    """Seconds per 100 steps against N. Past the palette's end, lines are dashed."""
    pairs = zip(paces.index, itertools.product(["-", "--"], PALETTE), strict=False)
    styles: dict[str, Any] = {name: {"ls": ls, "color": c} for name, (ls, c) in pairs}
    keys = [Line2D([], [], **style) for style in styles.values()]
    figure = _legend_below(3, keys, list(styles) if len(styles) > 1 else [])
    ax = figure.add_subplot(xlabel="N", ylabel="seconds per 100 steps")
    for name, style in styles.items():
        ax.plot(paces.loc[name].dropna(), marker="o", ms=4, **style)
    logarithmic(ax.xaxis)
    logarithmic(ax.yaxis)
    if len(paces.columns) <= 10:
        ax.set_xticks(list(paces.columns))
    return figure


def _evenly_spaced(length: int, most: int) -> np.ndarray:
    """At most `most` indices, spread evenly over a sequence of this length."""
    return np.linspace(0, length - 1, min(length, most)).round().astype(int)


def _lines(title: str) -> str:
    return textwrap.fill(label(title, 120), 44, break_long_words=False, break_on_hyphens=False)


def _with_legend(height: float, names: dict[str, str], width: float = WIDTH) -> Figure:
    """An empty figure, with a legend of names by colour below it."""
    return _legend_below(height, [Patch(color=c) for c in names], list(names.values()), width)


def _legend_below(height: float, keys: list[Any], names: list[str], width: float = WIDTH) -> Figure:
    room = int(14 * width)  # characters
    texts = [textwrap.fill(label(name, 110), room - 6) for name in names]
    columns = max(1, room // (max(map(len, texts), default=0) + 7))
    lines = -(-sum(1 + text.count("\n") for text in texts) // columns)
    figure = Figure((width, height + 0.2 * lines), layout="constrained")
    if texts:
        style = {"ncols": columns, "frameon": False, "fontsize": 8, "columnspacing": 1}
        figure.legend(keys, texts, loc="outside lower center", **style)
    return figure
