"""One look for every figure, and one colour, marker and line for each method."""

import io
import zlib
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from PIL import Image
from scipy import special

# The colour-blind-safe palette of Okabe and Ito without its yellow, and two of Paul Tol's muted colours.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
PINK = "#CC79A7"
SKY = "#56B4E9"
INDIGO = "#332288"
WINE = "#882255"
COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PINK, SKY, INDIGO, WINE)
GREY = "#777777"  # for crude sampling and for limits, which are only there to compare with
BLACK = "#000000"  # for the truth
_LONG = (0, (7, 2))  # long dashes, since Matplotlib names only four line styles
_DASH_DOTS = (0, (4, 1.2, 1, 1.2, 1, 1.2))  # a dash and two dots, as a sixth line style

# Methods that can meet in a figure differ in colour and in marker.
_METHODS: dict[str, tuple[str, str, Any, str]] = {
    "exact": (BLACK, "", "-", "exact"),
    "auto": (INDIGO, "*", "-", "auto"),
    "crude": (GREY, "X", ":", "crude"),
    "asymptotic": (GREY, "+", _LONG, "asymptotic"),
    "second_order": (WINE, "1", "-.", "second order"),
    "m_estimator": (SKY, "p", "-", "M-estimator"),
    "m_estimator_line": (WINE, "h", "-.", "M-estimator, line move"),
    "newton": (BLUE, "o", "-", "Newton"),
    "jacobi": (VERMILION, "s", "--", "Jacobi"),
    "splitting": (GREEN, "^", "-.", "splitting"),
    "mcmc": (BLUE, "o", "-", "MCMC"),
    "mcmc_poster": (VERMILION, "s", "--", "MCMC, poster's formula"),
    "importance": (GREEN, "^", _DASH_DOTS, "importance sampling"),
    "tilted": (BLUE, "o", "-", "tilted"),
    "sequential": (GREEN, "^", "-.", "sequential"),
    "gulisashvili_tankov": (VERMILION, "s", "--", "Gulisashvili–Tankov"),
    "push_out": (WINE, "P", "-", "push-out"),
    "conditional": (ORANGE, "D", "--", "conditional"),
    "isve": (VERMILION, "s", "--", "ISVE"),
    "asmussen_kroese": (ORANGE, "D", "-.", "Asmussen–Kroese"),
    "modified_asmussen_kroese": (GREEN, "^", _DASH_DOTS, "modified Asmussen–Kroese"),
    "variance_boosted": (PINK, "v", ":", "variance-boosted"),
    "single_shift": (SKY, "<", _LONG, "single shift"),
    "mean_shift": (BLUE, "o", "-", "mean shift"),
    "minimax": (GREEN, "^", "-.", "minimax tilting"),
    "savage": (ORANGE, "D", ":", "Savage"),
    "hashorva_husler": (PINK, "v", "--", "Hashorva–Hüsler"),
    "independence": (WINE, "P", "-", "independence chain"),
    "random_walk": (VERMILION, "s", "--", "random walk"),
}

SYMBOLS = {"gamma": "γ", "rho": "ρ", "theta": "θ"}

_RC: dict[Any, Any] = {
    "figure.figsize": (6.4, 4.0),
    "figure.dpi": 100,
    "figure.constrained_layout.use": True,
    "savefig.dpi": 150,
    "font.family": "DejaVu Sans",
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.use_mathtext": True,
    "axes.formatter.limits": (-3, 5),
    "grid.color": "#E6E6E6",
    "grid.linewidth": 0.6,
    "lines.linewidth": 1.4,
    "lines.markersize": 5,
    "errorbar.capsize": 2,
    "legend.fontsize": 9,
    "legend.framealpha": 0.85,
    "legend.edgecolor": "none",
    "legend.handlelength": 2.8,
}


def style(method: str, **overrides: Any) -> dict[str, Any]:
    """Return a method's colour, marker, line style and label, as keywords for ``plot`` or ``errorbar``.

    A name that is not one of ours gets a look that depends on the name alone.

    Examples
    --------
    >>> style("isve", marker="")
    {'color': '#D55E00', 'marker': '', 'linestyle': '--', 'label': 'ISVE'}
    """
    pick = zlib.crc32(method.encode())
    other = (COLOURS[pick % len(COLOURS)], "H>d8"[pick // 8 % 4], "--", method.replace("_", " "))
    keys = ("color", "marker", "linestyle", "label")
    return dict(zip(keys, _METHODS.get(method, other), strict=True)) | overrides


def use_style() -> None:
    """Give all later figures the compendium's look. Unstyled lines differ in colour and in dashes."""
    dashes = ["-", "--", "-.", ":", _LONG, _DASH_DOTS, "-", "--"]
    plt.rcParams.update(_RC | {"axes.prop_cycle": cycler(color=COLOURS) + cycler(linestyle=dashes)})


def figure(nrows: int = 1, ncols: int = 1, **options: Any) -> tuple[Figure, Any]:
    """Return a figure and its axes, as ``plt.subplots`` does, at a size that suits the number of panels."""
    use_style()
    size = (6.4, 4.0) if nrows == ncols == 1 else (min(10.0, 2.0 + 3.5 * ncols), 0.8 + 2.8 * nrows)
    return plt.subplots(nrows, ncols, **{"figsize": size, **options})


def plot_estimates(ax: Axes, table: pd.DataFrame, x: str = "gamma", y: str = "estimate") -> None:
    """Draw a tidy table, a line per method. Hollow markers are estimates that are not reliable.

    Parameters
    ----------
    ax
        Where to draw. Its labels, scale and legend are set, and may be changed afterwards.
    table
        A tidy table of one quantity.
    x
        The column for the horizontal axis.
    y
        ``"estimate"`` or ``"ratio"`` (estimate over truth), with 95 % intervals and the truth in black;
        ``"rel_error"``, in per cent; or ``"wnrv"``.
    """
    labels = {
        "estimate": "estimate",
        "ratio": "estimate / truth",
        "rel_error": "relative error (%)",
        "wnrv": "WNRV (RE² × CPU seconds)",
    }
    if y not in labels:
        raise ValueError(f"y must be one of {', '.join(labels)}; got {y!r}")
    if x not in table:
        raise ValueError(f"the table has no column {x!r}; it has {', '.join(table.columns)}")
    known = table.dropna(subset="log_truth").drop_duplicates(x).sort_values(x)
    if y == "ratio" and known.empty:
        raise ValueError("a ratio needs the truth: pass truth= to tidy")
    handles: list[Any] = []
    if y == "ratio":
        ax.axhline(1, color=BLACK, linewidth=0.8, linestyle="-")
    elif y == "estimate" and len(known):
        source = str(known["truth_source"].iloc[0])
        label = "exact" if source in ("exact", "closed form") else f"truth ({source})"
        handles += ax.plot(known[x], known["truth"], **style("exact", label=label, linewidth=1))

    for method, rows in table.groupby("method", sort=False):
        rows, look = rows.sort_values(x), style(str(method))
        error, bars = rows["rel_error"].to_numpy(dtype=float), None
        if y in ("estimate", "ratio"):
            values = np.exp(rows["log_estimate"] - (rows["log_truth"] if y == "ratio" else 0)).to_numpy()
            half = special.stdtrit(rows["dof"].fillna(np.inf).to_numpy(), 0.975) * error
            half = np.where(np.isfinite(half), half, np.nan)
            bars = values * np.array([np.minimum(half, 1), half]) if np.isfinite(half).any() else None
        elif np.isnan(error).all():
            continue
        else:
            values = 100 * error if y == "rel_error" else error**2 * rows["seconds"].to_numpy()
        handles.append(ax.errorbar(rows[x], values, yerr=bars, elinewidth=0.9, **look))
        doubtful = ~rows["reliable"].to_numpy(dtype=bool)
        hollow = look | {"linestyle": "", "label": None, "markerfacecolor": "white", "zorder": 3}
        ax.plot(rows[x][doubtful], values[doubtful], **hollow)
    if not table["reliable"].all():
        key: dict[str, Any] = {"color": GREY, "marker": "o", "markerfacecolor": "white", "linestyle": ""}
        handles += ax.plot([], [], label="hollow: not reliable", **key)

    if y != "ratio":
        ax.set_yscale("log")
    if y == "rel_error":
        low, high = ax.get_ylim()
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter("")
    if np.issubdtype(table[x].to_numpy().dtype, np.number) and 0 < 100 * table[x].min() <= table[x].max():
        ax.set_xscale("log")
    ax.set(xlabel=SYMBOLS.get(x, x), ylabel=labels[y])
    ax.legend(handles=handles)


def to_png(fig: Figure) -> bytes:
    """Render a figure as a small PNG with no metadata, so that the same figure gives the same bytes."""
    canvas, png = FigureCanvasAgg(fig), io.BytesIO()
    fig.set(dpi=_RC["savefig.dpi"], facecolor="white")
    canvas.draw()  # `savefig` would go through the figure twice.
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(png, format="png")
    return png.getvalue()
