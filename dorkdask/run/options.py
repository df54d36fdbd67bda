"""The arguments of a run that do not change its result: where it goes, and who does the work."""

import os
from collections.abc import Mapping
from dataclasses import dataclass

from distributed import Client

from .. import checks
from ..errors import DorkTypeError, DorkValueError

Store = str | os.PathLike[str] | None

_CHECKPOINT_EVERY = 300.0


@dataclass(frozen=True, kw_only=True)
class Options:
    """As for `solve`. They are checked when this is made."""

    store: Store
    storage_options: Mapping[str, object] | None
    client: Client | None
    resume: bool
    overwrite: bool
    checkpoint_every: float | None
    walltime: float | None
    progress: bool

    def __post_init__(self) -> None:
        client = self.client
        if client is not None and (not isinstance(client, Client) or client.asynchronous):
            raise DorkTypeError(f"client={client!r} must be a blocking distributed.Client")
        if self.resume and self.overwrite:
            raise DorkValueError("resume keeps the store and overwrite replaces it; give one")
        if self.store is None and (self.resume or self.walltime is not None):
            raise DorkValueError(
                f"{'resume' if self.resume else 'walltime'} needs a store; give one"
            )
        for name in ("checkpoint_every", "walltime"):
            if (seconds := getattr(self, name)) is not None:
                object.__setattr__(self, name, checks.positive(name, seconds))

    @property
    def interval(self) -> float:
        """The seconds between checkpoints."""
        return self.checkpoint_every or _CHECKPOINT_EVERY
