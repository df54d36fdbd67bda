"""Optics: a pulse of light in a fibre, by the complex nonlinear Schrödinger equation."""

import matplotlib.pyplot as plt
import numpy as np
import scipy.stats as st

import dorkdask as dk


def run(members=20_000, points=256):
    delay, step = np.linspace(-12, 12, points, endpoint=False, retstep=True)
    frequency = 2 * np.pi * np.fft.fftfreq(points, step)

    def rhs(distance, A, p):  # the distance along the fibre plays the part of time
        dispersion = np.fft.ifft(-0.5j * frequency**2 * np.fft.fft(A))
        return dispersion + 1j * abs(A) ** 2 * A - p["loss"] * A

    def initial(p):
        return p["amplitude"] / np.cosh(delay) * np.exp(0.5j * p["chirp"] * delay**2)

    model = dk.Ensemble.from_member(
        rhs,
        initial,
        (0, 1.5),
        parameters={
            "amplitude": st.uniform(1.6, 0.2),
            "chirp": st.norm(0, 0.05),
            "loss": st.uniform(0, 0.04),
        },
        size=members,
        coords={"delay": delay},
        name="A",
    )
    peak = dk.Peak(lambda distance, A, p: abs(A[points // 2]) ** 2)  # at the centre of the pulse
    return dk.solve(model, save_every=0.05, outputs={"peak": peak})


def draw(ds):
    figure, axes = plt.subplots(1, 2, figsize=(10, 3), layout="constrained")
    power = abs(ds.sel(delay=slice(-3, 3)).isel(member=0).dork.field()) ** 2
    power.rename("power").plot(x="time", ax=axes[0], cmap="inferno")
    axes[0].set(xlabel="distance", title="one pulse")
    dots = axes[1].scatter(ds.amplitude[:2000], ds.peak[:2000], 3, ds.chirp[:2000], cmap="coolwarm")
    axes[1].set(xlabel="amplitude", ylabel="highest power", title="2,000 pulses")
    figure.colorbar(dots, label="chirp")
    return figure


if __name__ == "__main__":
    draw(run()).savefig("fibre.png")
