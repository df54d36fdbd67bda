"""Results that notice when xarray changes their factors and not their product.

Xarray applies an operation to each variable by itself, so ``2 * ds`` doubles both factors, and
nothing in the values shows this. A low-rank result is therefore a subclass of `xarray.Dataset`
whose methods leave a mark on what they spoil, which ``ds.dork`` then refuses. They change no value.
"""

from .classes import LowRankDataset, guarded, sealed

__all__ = ["LowRankDataset", "guarded", "sealed"]
