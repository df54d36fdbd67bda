"""What differs between the members of an ensemble: distributions, tables and random fields."""

from .parameters import Parameters, Values
from .random_field import RandomField

__all__ = ["Parameters", "RandomField", "Values"]
