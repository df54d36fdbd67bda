"""A nutrient that leaks into a square pond, diffuses, and is taken up at a saturating rate.

    du/dt = diffusivity Δu + supply · source(x, y) − uptake · u / (half_saturation + u)

No nutrient crosses the banks. The supply and both constants of the uptake are uncertain.
"""

import numpy as np
import scipy.sparse as sparse
import scipy.stats as stats

import dorkdask as dk


def plume(points=32, members=200, seed=0, diffusivity=0.01):
    """The ensemble on a grid of ``points`` × ``points`` cells."""
    centres = (np.arange(points) + 0.5) / points
    # The rows of u are the grid's points in C order: here x varies fastest.
    y, x = (axis.reshape(-1, 1) for axis in np.meshgrid(centres, centres, indexing="ij"))
    source = np.exp(-((x - 0.3) ** 2 + (y - 0.6) ** 2) / 0.15**2)

    difference = points * sparse.diags([-1.0, 1.0], [0, 1], shape=(points - 1, points))
    second_derivative = -difference.T @ difference

    def reaction(t, u, p):
        return source * p["supply"] - p["uptake"] * u / (p["half_saturation"] + u)

    return dk.Ensemble(
        rhs=reaction,
        initial=lambda p: np.full((points**2, len(p["supply"])), 0.5),
        t_span=(0, 2),
        linear=diffusivity * sparse.kronsum(second_derivative, second_derivative),
        parameters={
            "supply": stats.uniform(2, 2),
            "uptake": stats.uniform(0.2, 0.3),
            "half_saturation": stats.lognorm(0.25, scale=0.4),
        },
        size=members,
        seed=seed,
        coords={"y": centres, "x": centres},
        name="nutrient",
        attrs={"units": "mmol m-3"},
    )
