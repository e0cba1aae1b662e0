"""The result of a study, as a table or a plot."""

import csv
import io
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from heatmix.decoding import PathLike
from heatmix.io.folder import OutputFolder
from heatmix.problem.values import blaming, choice
from heatmix.runtime.ranks import on_root

if TYPE_CHECKING:
    from matplotlib.figure import Figure

type StudyRow = dict[str, Any]

SWEPT = ("cells", "steps", "epsilon", "r", "degree")
FORMATS = {"text": "txt", "csv": "csv", "latex": "tex"}
FILES = r"study\.(txt|csv|tex|png|pdf)"
_HEADS = {"simulated_final_norm": "simulated", "error_bound": "bound", "error_estimate": "estimate"}
_STYLES = {"control_error": "o-", "state_error": "s-", "cost_error": "^-", "error_bound": "k--"}
_SYMBOLS = {"epsilon": r"$\varepsilon$", "r": "$r$"}


@dataclass(frozen=True, repr=False)
class Study:
    """One row for each value of the swept `parameter`, with errors against any `reference`."""

    parameter: str
    reference: str | None
    rows: list[StudyRow]

    def to_dict(self) -> dict[str, object]:
        """The object that `--json` prints."""
        return {"parameter": self.parameter, "reference": self.reference, "rows": self.rows}

    def table(self, format: str = "text") -> str:
        """The table in a `format`: "text", "csv" or "latex"."""
        with blaming("format", format):
            format = choice(format, FORMATS)
        if format == "csv":
            writer = csv.DictWriter(text := io.StringIO(), self.rows[0], lineterminator="\n")
            writer.writeheader()
            writer.writerows(self.rows)
            return text.getvalue()
        names = [name for name in self.rows[0] if any(row[name] is not None for row in self.rows)]
        heads = [self.parameter, *map(heading, names[1:])]
        cells = [
            [_shown("", row[self.parameter]), *(_shown(name, row[name]) for name in names[1:])]
            for row in self.rows
        ]
        footing = [f"Relative errors against {self.reference}."] if self.reference else []
        for row in self.rows:
            if reason := row.get("failure"):
                footing.append(f"{self.parameter} = {row[self.parameter]}: {reason}")
        if format == "latex":
            symbols = [_SYMBOLS.get(head) or _escaped(head) for head in heads]
            cells = [list(map(_escaped, line)) for line in cells]
            comments = [f"% {line}" for line in footing]
            head, *body = (" & ".join(line) + r" \\" for line in [symbols, *cells])
            lines = [rf"\begin{{tabular}}{{{'r' * len(names)}}}", r"\hline", head, r"\hline", *body]
            return "\n".join([*comments, *lines, r"\hline", r"\end{tabular}", ""])
        widths = [max(map(len, column)) for column in zip(heads, *cells, strict=True)]
        lines = ["  ".join(map(str.rjust, line, widths)) for line in [heads, *cells]]
        return "\n".join([*lines, *footing, ""])

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw the errors or the results, and write them to a PNG, PDF or SVG `path`."""
        from heatmix.io.pictures import save_figure

        figure = self._figure(on_screen=path is None)
        if path is not None:
            on_root(lambda: save_figure(figure, path))
        return figure

    def _figure(self, on_screen: bool) -> "Figure":
        from heatmix.io.pictures import new_figure

        figure = new_figure(on_screen)
        figure.set_size_inches(5.5, 4)
        axes = figure.subplots()
        for name, style in _STYLES.items():
            if points := [
                (x, y) for row in self.rows if (x := row[self.parameter]) and (y := row[name])
            ]:
                order = self.rows[-1].get(name.removesuffix("_error") + "_order")
                label = name.replace("_", " ") + (f", order {order:.1f}" if order else "")
                axes.loglog(*zip(*points, strict=True), style, label=label)
        if self.parameter not in _SYMBOLS and len(self.rows) <= 12:
            values = [row[self.parameter] or 0 for row in self.rows]
            axes.set_xticks(values, map(str, values))
            axes.set_xticks([], minor=True)
        axes.set(xlabel=_SYMBOLS.get(self.parameter, self.parameter), ylabel="relative error")
        axes.grid(alpha=0.25)
        if axes.lines:
            axes.legend(frameon=False)
        return figure

    def save(self, folder: PathLike, *, picture: str = "png") -> None:
        """Write the table in all formats to `folder`, with a `picture` in "png" or "pdf"."""
        from heatmix.io.pictures import save_figure

        with blaming("picture", picture):
            picture = choice(picture, ("png", "pdf"))

        def write() -> None:
            with OutputFolder(folder, FILES).replacing() as staging:
                for format, suffix in FORMATS.items():
                    (staging / f"study.{suffix}").write_text(self.table(format))
                save_figure(self._figure(on_screen=False), staging / f"study.{picture}")

        on_root(write)

    def __repr__(self) -> str:
        return self.table()


def heading(name: str) -> str:
    if name.startswith("probes."):
        return name.removeprefix("probes.").removesuffix(".final")
    return "order" if name.endswith("_order") else _HEADS.get(name, name).replace("_", " ")


def _escaped(text: str) -> str:
    """A user's name or formula, for LaTeX."""
    return re.sub(r"[_^%&#$~{}<>\\]", lambda sign: rf"\texttt{{\symbol{{{ord(sign[0])}}}}}", text)


def _shown(name: str, value: float | str | None) -> str:
    if value is None:
        return "-"
    if name == "failure":
        return "failed"
    if name.endswith("_order"):
        return f"{value:.2f}"
    if name.endswith(("_error", "_bound", "_estimate")) or name == "residual":
        return f"{value:.2e}"
    return f"{value:.8g}" if isinstance(value, float) else str(value)
