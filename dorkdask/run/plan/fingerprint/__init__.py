"""The numbers by which a resumed run knows that the model is the same.

They are plain JSON, and are compared with a tolerance, since another CPU rounds in another way.
"""

from .comparison import changes, fingerprint, is_whole, with_past

__all__ = ["changes", "fingerprint", "is_whole", "with_past"]
