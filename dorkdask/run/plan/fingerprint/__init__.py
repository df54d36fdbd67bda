"""The numbers by which a resumed run knows that the model is the same.

They are plain JSON, and are compared with a tolerance, since another CPU rounds in another way.
They cover:

- Coordinates, `linear`, `mass`, `weights`, a run file's arguments, and the initial state of up to
  24 members.
- Parameters: whole tables and distributions, or the first 131,072 numbers of a bare sampler.
- `rhs` and `noise` at states from a 16th to 16 times the size of the first, and their operations,
  constants and tables if they are traced. For a store that another version began, the operations
  count only if it traced them alike.
- Their values at 256 to 4,096 times, and at each jump, pulse and row of a traced table. A `Problem`
  is tried at 32 to 256 times, unless it is chunked.
"""

from .comparison import changes, fingerprint, is_whole, with_past

__all__ = ["changes", "fingerprint", "is_whole", "with_past"]
