"""Redraw the pictures of the README, the tutorial, the idea and the gallery.

python docs/pictures.py [NAME ...]
"""

import argparse
import json
import re
import runpy
from contextlib import chdir
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import Animation
from PIL import Image

import dorkdask as dk

ROOT = Path(__file__).resolve().parents[1]


def of_page(page: str):
    """The first figure that the page's own examples draw."""
    names: dict = {}
    with TemporaryDirectory() as folder, chdir(folder):
        for block in re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text(), re.S | re.M):
            exec(block, names)
            if plt.get_fignums():
                break
    figure = plt.gcf()
    figure.set_size_inches(10, 3)
    return figure


def of_example(script: Path):
    example = runpy.run_path(str(script))
    result = example["run"]()
    ds = result[-1] if isinstance(result, tuple) else result
    print(f"  at most {int(ds.n_modes.max())} modes", *json.loads(ds.dorkdask_notes), sep="\n  ")
    if "measured_error" in ds:
        print(f"  measured error {float(ds.measured_error.max()):.1e}")
    return example["draw"](result)


def idea():
    """Some members of a real run, its first modes, and the coefficients of those members."""
    ds = dk.solve(dk.problems.fisher_kpp(points=300, members=2000)).isel(time=-1)
    members = ds.dork.field().values
    amounts, sizes, modes = np.linalg.svd(members, full_matrices=False)
    figure, axes = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
    axes[0].plot(ds.x, members[:40].T, "0.7", linewidth=0.7)
    axes[0].plot(ds.x, members[0], "k")
    for k in range(3):
        axes[1].plot(ds.x, modes[k], ["-", "--", ":"][k], label=f"mode {k + 1}")
    axes[1].legend()
    shown = abs(amounts[0, :8] * sizes[:8])
    axes[2].bar(range(1, 9), shown, color=["C0", "C1", "C2", *["0.5"] * 5], log=True)
    axes[0].set(title="The members look alike,", xlabel="x", xlim=(0, 25))
    axes[1].set(title="so they are sums of a few modes,", xlabel="x", xlim=(0, 25))
    axes[2].set(title="and each is a few numbers", xlabel="mode", ylabel="size of coefficient")
    return figure


PICTURES = {
    "readme": partial(of_page, "README.md"),
    "tutorial": partial(of_page, "docs/tutorial.md"),
    "idea": idea,
    **{
        f"gallery/{script.stem}": partial(of_example, script)
        for script in sorted(ROOT.glob("examples/gallery/*.py"))
    },
}


def save(picture, stem: Path) -> None:
    """As a small file: a plot needs only a few colours."""
    if isinstance(picture, Animation):
        picture.save(stem.with_suffix(".gif"), writer="pillow", dpi=60)
    else:
        picture.savefig(path := stem.with_suffix(".png"), dpi=90)
        Image.open(path).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(path)
    plt.close("all")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(PICTURES), help=", ".join(PICTURES))
    names = parser.parse_args().names
    if unknown := set(names) - set(PICTURES):
        parser.error(f"there is no picture {unknown.pop()}; choose from {', '.join(PICTURES)}")
    for name in names:
        print(name, flush=True)
        save(PICTURES[name](), ROOT / "docs" / "images" / name)


if __name__ == "__main__":
    main()
