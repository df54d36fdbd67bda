"""The folder that the experiments write to."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

Arrays = dict[str, Any]


@dataclass(frozen=True)
class Output:
    folder: Path
    quick: bool
    reuse: bool

    def __post_init__(self) -> None:
        self._data.mkdir(parents=True, exist_ok=True)

    @property
    def _data(self) -> Path:
        return self.folder / ("data-quick" if self.quick else "data")

    def kept(self, name: str, measure: Callable[..., Arrays], *arguments: Any) -> Arrays:
        """What `measure` returns, saved so that --reuse need not compute it again."""
        path = self._data / f"{name.replace(' ', '_')}.npz"
        if not (self.reuse and path.exists()):
            partial = path.with_suffix(".partial.npz")
            np.savez(partial, **measure(*arguments))
            partial.replace(path)
        with np.load(path) as saved:
            return dict(saved)

    def picture(self, name: str, figure: Figure) -> None:
        if self.quick:  # ticks take longer to draw than a quick run takes to compute
            for axes in figure.axes:
                axes.set_axis_off()
        figure.savefig(self.folder / f"{name}.png", dpi=30 if self.quick else 100)
        print(f"wrote {self.folder / name}.png", flush=True)

    def table(self, name: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        lines = [header, ["---"] * len(header), *rows]
        text = "".join(f"| {' | '.join(map(_cell, line))} |\n" for line in lines)
        (self.folder / f"{name}.md").write_text(text, encoding="utf-8")
        print(f"wrote {self.folder / name}.md\n{text}", flush=True)

    def panels(self, rows: int, columns: int, size: tuple[float, float] = (4.6, 3.6)) -> Any:
        """A figure and its axes."""
        layout = None if self.quick else "constrained"  # laying out takes longer than a quick run
        figure = Figure((columns * size[0], rows * size[1]), layout=layout)
        return figure, figure.subplots(rows, columns)


def _cell(value: Any) -> str:
    return f"{value:.2e}" if isinstance(value, float) else str(value)
