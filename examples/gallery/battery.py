"""Batteries: how long a cell lasts until its cut-off, with a single-particle model."""

import matplotlib.pyplot as plt
import numpy as np
import scipy.stats as st

import dorkdask as dk


def run(members=10_000, shells=30):
    edges, dr = np.linspace(0, 1, shells + 1, retstep=True)  # radius, in units of the particle's
    volumes = np.diff(edges**3) / 3

    def rhs(t, c, p):  # t in hours, and c is the share of the sites that hold lithium
        inner = -p["diffusivity"] * np.diff(c) / dr
        flux = np.concatenate([[0], inner, [p["current"] / 3]])
        return -np.diff(edges**2 * flux) / volumes

    def voltage(t, c, p):  # it has no value once the surface is empty, just after the cut-off
        surface = c[-1] - dr / 2 * p["current"] / (3 * p["diffusivity"])
        return 3.5 + 0.5 * surface + 0.12 * np.log(surface) - p["resistance"] * p["current"]

    model = dk.Ensemble.from_member(
        rhs,
        np.full(shells, 0.95),
        (0, 1.2),
        parameters={
            "current": st.norm(1, 0.04),
            "diffusivity": st.lognorm(0.3, scale=0.6),
            "resistance": st.uniform(0.05, 0.1),
        },
        size=members,
        coords={"radius": edges[1:] - dr / 2},
    )
    outputs = {
        "voltage": voltage,
        "life": dk.Crossing(lambda t, c, p: voltage(t, c, p) - 2.9, stop=True),
        "energy": dk.Integral(lambda t, c, p: p["current"] * voltage(t, c, p)),
    }
    return dk.solve(model, outputs=outputs, output_times=np.linspace(0, 1.2, 121))


def draw(ds):
    figure, axes = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
    ds.dork["voltage"].dork.plot.band(ax=axes[0])
    ds.dork["life"].dork.plot.hist(ax=axes[1])
    ds.dork["energy"].dork.plot.sobol(ax=axes[2])
    return figure


if __name__ == "__main__":
    draw(run()).savefig("battery.png")
