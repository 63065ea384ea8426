"""The paper's kind of figure: eight methods against the number of treated clusters."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

METHODS = ["STATA", "LZIK", *(f"uv{kind}/rv{rule}" for kind in "123" for rule in "01")]
COLOURS = {"STATA": "0.1", "LZIK": "#999999", "UV1": "#0072B2", "UV2": "#D55E00", "UV3": "#009E73"}
MARKERS = {"STATA": "x", "LZIK": "D", "UV1": "o", "UV2": "s", "UV3": "^"}
LABELS = {"size": "Rejections of a true null at 5%", "mean_dof": "Mean degrees of freedom"}
TICKS = [digit * 10.0**power for power in range(-4, 5) for digit in (1, 2, 5)]


def draw(path: Path, title: str, panels: Sequence[tuple[str, Any, str]]) -> None:
    """Each panel is a name, a frame with `treated` and `method`, and the column to show."""
    figure = Figure(figsize=(7.5, 6.6), layout="constrained")
    axes = figure.subplots(len(panels), sharex=True)
    for ax, (name, table, column) in zip(axes, panels, strict=True):
        for method, rows in table.groupby("method", sort=False):
            family, dashed = method.partition("(")[0], "RV0" in method
            ax.plot(
                rows["treated"], rows[column], "--" if dashed else "-", label=method,
                color=COLOURS[family], marker=MARKERS[family], markersize=4, linewidth=1.1,
                markerfacecolor="none" if dashed else None,
            )  # fmt: skip
        if column == "size":
            ax.axhline(0.05, color="0.85", linewidth=5, zorder=0)
        if column == "size" or table[column].max() > 40:
            ax.set_yscale("log")
            limits = ax.get_ylim()
            ax.set_yticks(TICKS, [f"{tick:g}" for tick in TICKS])
            ax.set_ylim(limits)
            ax.minorticks_off()
        ax.set(title=name, ylabel=LABELS[column], xticks=range(1, 14))
        ax.spines[["top", "right"]].set_visible(False)
    axes[-1].set_xlabel("Treated clusters, of 14")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.suptitle(title)
    figure.savefig(path, dpi=90)
