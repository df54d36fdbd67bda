"""Where snapshots go: a Zarr store, or memory. docs/store-format.md specifies the format.

`Writer` and `Collector` take the same calls. For each snapshot, `write` each large variable, and
then `commit`. With one process::

    with claimed(Place.of(path), overwrite) as lock:
        writer = Writer.create(lock.place, schema, coordinates)
        writer.write("modes", U)
        writer.write("coefficients", Z)
        writer.commit({"singular_values": s}, status="finished")
    dataset = open_trajectory(path)
"""

from .claim import claimed
from .collector import Collector, Sink
from .place import Place
from .reader import open_trajectory
from .schema import FieldSchema, Schema
from .writer import Writer

__all__ = [
    "Collector",
    "FieldSchema",
    "Place",
    "Schema",
    "Sink",
    "Writer",
    "claimed",
    "open_trajectory",
]
