"""Draw the picture of the README and the tutorial from the store that ``make demo`` writes.

python examples/tutorial_figures.py demo.zarr docs/images/overview.png
"""

import argparse

import matplotlib.pyplot as plt

import dorkdask as dk


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("store", help="a Fisher-KPP run, saved at t = 2.5, 7.5 and 12.5")
    parser.add_argument("picture", help="the file to write")
    args = parser.parse_args()

    ds = dk.open_trajectory(args.store)
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
    front = ds.sel(x=slice(0, 25))
    front.dork.plot.band([2.5, 7.5, 12.5], ax=axes[0])
    front.dork.plot.map("std", ax=axes[1])
    ds.dork.plot.singular_values(ax=axes[2])
    figure.savefig(args.picture, dpi=100)


if __name__ == "__main__":
    main()
