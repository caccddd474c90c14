"""A study's means and spreads, as a table and as a figure for print."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from otrecon.io.writing import atomic_write
from otrecon.plots.text import literal
from otrecon.study.plan import Run, as_text
from otrecon.study.report import Row, columns, write_table

FILES = ("summary.csv", "summary.svg", "summary.pdf")

_CREATOR = "otrecon study"
# Without dates, the same study gives the same files.
_METADATA: dict[str, dict[str, Any]] = {
    "png": {},
    "svg": {"Creator": _CREATOR, "Date": None},
    "pdf": {"Creator": _CREATOR, "CreationDate": None},
}
_STYLE: Any = {"font.size": 9, "pdf.fonttype": 42, "svg.hashsalt": _CREATOR}
_PAGE_INCHES = 7.0
# Okabe and Ito's, which the colour-blind can tell apart. Markers do that in grey.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "osD^vP"
_SCORES = {
    "relative_error": "Relative L2 error",
    "position_error": "Position error (mm)",
    "contrast": "Recovered / true contrast",
    "dice": "Dice overlap",
}
_QUANTITIES = {"": "μa", "mus_": "μs", "HbT_": "HbT", "StO2_": "StO₂"}
_UNITS = {
    "mm": "cell boundary_cell width radius center thickness height size scalp clear gap",
    "1/mm": "mua musp scatter_amplitude",
    "mM": "HbO Hb",
    "nm": "wavelengths wavelength_nm",
    "MHz": "frequency_mhz",
    "degrees": "phase_noise",
    "share of the amplitude": "level",
    "share of the source's power": "floor",
}


@dataclass(frozen=True)
class Summary:
    """The rows of a study, grouped by the swept settings that are `compared`.

    The runs of a group differ only in what is averaged, such as their seeds.
    """

    name: str
    rows: list[Row]
    compared: list[str]
    averaged: list[str]
    own_scores: list[str]

    @classmethod
    def of(cls, name: str, rows: list[Row], run: Run, own_scores: list[str]) -> "Summary":
        """Any `run` of the study tells what is swept, and what is averaged."""
        compared = [key for key in run.swept if key not in run.averaged]
        return cls(name, rows, compared, list(run.averaged), own_scores)

    def write(self, folder: Path) -> None:
        """Write `summary.csv`, and the figure as PNG, SVG and PDF."""
        write_table(folder / "summary.csv", self.table())
        with matplotlib.rc_context(_STYLE):
            figure = self.figure()
            for suffix, metadata in _METADATA.items():
                with atomic_write(folder / f"summary.{suffix}") as partial:
                    figure.savefig(partial, format=suffix, dpi=200, metadata=metadata)

    def table(self) -> list[Row]:
        """For each group, every score's mean and deviation, and the count of runs that have it."""
        others = {"run", "converged", *self.compared, *self.averaged}
        scores = [
            name
            for name in columns(self.rows)
            if name not in others and not any(isinstance(row.get(name), str) for row in self.rows)
        ]
        table = []
        for group in _groups(self.rows, self.compared).values():
            line = {"study": self.name} | {key: group[0][key] for key in self.compared}
            line["runs"] = len(group)
            line["converged"] = sum(row["converged"] for row in group)
            for name in scores:
                values = _values(group, name)
                mean, std = (float(f"{x:.4g}") for x in _mean_and_std(values))
                line |= {f"{name}_mean": mean, f"{name}_std": std, f"{name}_count": len(values)}
            table.append(line)
        return table

    def brief(self) -> list[Row]:
        """The table to read at a glance: the figure's scores, each as mean ± deviation."""
        lines = []
        for whole in self.table():
            line = {key: whole[key] for key in (*self.compared, "runs", "converged")}
            for name in self._labels():
                if count := whole.get(f"{name}_count"):
                    spread = f" ± {whole[f'{name}_std']:.2g}" if count > 1 else ""
                    line[name] = f"{whole[f'{name}_mean']:.3g}{spread}"
            lines.append(line)
        return lines

    def figure(self) -> Figure:
        """A panel for each score, against the first compared setting; a series for the others."""
        labels = self._labels()
        across = 2 if len(labels) <= 4 else 3
        down = math.ceil(len(labels) / across)
        figure = Figure(figsize=(_PAGE_INCHES, 2.3 * down + 0.7), layout="constrained")
        for number, (name, label) in enumerate(labels.items(), 1):
            ax = figure.add_subplot(down, across, number)
            self._draw(ax, name, room=80 // across)
            ax.set_ylabel(label)
            ax.set_title(f"({chr(ord('a') + number - 1)})", loc="left", fontsize="medium")
        if others := self.compared[1:]:
            handles, names = figure.axes[0].get_legend_handles_labels()
            figure.legend(
                handles,
                names,
                title=", ".join(map(_setting, others)),
                loc="outside lower center",
                ncols=max(1, min(len(names), 90 // (8 + max(map(len, names))))),
                frameon=False,
            )
        count = max(map(len, _groups(self.rows, self.compared).values()))
        spread = f": mean ± standard deviation of {count} runs" if count > 1 else ""
        figure.suptitle(literal(self.name) + spread, fontsize="medium", wrap=True)
        return figure

    def _labels(self) -> dict[str, str]:
        """The label of each column that is drawn. HbT and StO2 stand for all chromophores."""
        scored = [name.removesuffix("dice") for name in columns(self.rows) if name.endswith("dice")]
        scored = [prefix for prefix in scored if f"{prefix}dice" not in self.own_scores]
        prefixes = [prefix for prefix in scored if prefix in _QUANTITIES] or scored
        labels: dict[str, str] = {}
        for prefix in prefixes:
            quantity = _QUANTITIES.get(prefix, literal(prefix[:-1]))
            lead = "" if prefixes == [""] else f"{quantity}\n"
            labels |= {prefix + name: lead + label for name, label in _SCORES.items()}
        return labels | {name: literal(name) for name in self.own_scores}

    def _draw(self, ax: Axes, name: str, room: int) -> None:
        """One score. Only numbers are joined by lines; `room` is in letters along the axis."""
        first = self.compared[:1]
        ticks = _groups(self.rows, first)
        settings = [group[0][key] for group in ticks.values() for key in first]
        is_numeric = len(settings) > 1 and all(type(x) in (int, float) for x in settings)
        places = dict(zip(ticks, settings if is_numeric else range(len(ticks)), strict=True))
        series = _groups(self.rows, self.compared[1:])
        step = 0 if is_numeric else 0.7 / len(series)
        for index, (label, members) in enumerate(series.items()):
            groups = _groups(members, first)
            order = sorted(groups, key=places.__getitem__)
            x = np.array([places[tick] for tick in order]) + step * (index - (len(series) - 1) / 2)
            samples = [_values(groups[tick], name) for tick in order]
            means, stds = np.transpose([_mean_and_std(values) for values in samples])
            colour = _COLOURS[index % len(_COLOURS)]
            style = _MARKERS[index % len(_MARKERS)] + ("-" if is_numeric else "")
            ax.errorbar(
                x, means, stds, fmt=style, color=colour, ms=4.5, lw=1.2, capsize=3,
                label=literal(label),
            )  # fmt: skip
            for place, values in zip(x, samples, strict=True):
                beside = np.full(len(values), place + step / 4)
                ax.plot(beside, values, ".", color=colour, ms=4, mew=0, alpha=0.35)
        if not is_numeric:
            is_crowded = len(ticks) * max(map(len, ticks)) > room
            slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if is_crowded else {}
            ax.set_xticks(range(len(ticks)), [literal(tick[:40]) for tick in ticks], **slant)
            ax.set_xlim(-0.5, len(ticks) - 0.5)
        elif 0 < 30 * min(settings) <= max(settings):
            ax.set_xscale("log")
        elif len(settings) <= 5:
            ax.set_xticks(settings)
        ax.set_xlabel(", ".join(map(_setting, first)))
        ax.set_ylim(min(0, ax.get_ylim()[0]), max(0, 1.05 * ax.get_ylim()[1]))
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(axis="y", alpha=0.25)


def is_summary(path: Path) -> bool:
    """Whether one of `FILES` was written by a study."""
    content = path.read_bytes() if path.is_file() else b""
    return content.startswith(b'"study",') or _CREATOR.encode() in content


def _groups(rows: list[Row], keys: list[str]) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(", ".join(as_text(row[key]) for key in keys), []).append(row)
    return groups


def _values(rows: list[Row], name: str) -> np.ndarray:
    """A score in the runs where it is defined."""
    values = np.array([row.get(name, np.nan) for row in rows], dtype=float)
    return values[np.isfinite(values)]


def _mean_and_std(values: np.ndarray) -> tuple[float, float]:
    mean = values.mean() if len(values) else np.nan
    return mean, values.std(ddof=1) if len(values) > 1 else np.nan


def _setting(key: str) -> str:
    """A setting in words, with its unit: "model.cell" is "Model cell (mm)"."""
    words = key.removeprefix("reconstruction.").removesuffix("_mhz").removesuffix("_nm")
    words = words.replace("phantom.inclusions", "inclusion").replace(".", " ").replace("_", " ")
    last = [part for part in key.split(".") if not part.isdecimal()][-1]
    units = [f" ({unit})" for unit, names in _UNITS.items() if last in names.split()]
    return literal(words[:1].upper() + words[1:] + "".join(units))
