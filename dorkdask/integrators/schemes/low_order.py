"""The fields that the families without a tableau share."""

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

from ... import checks
from ...retractions import Retraction, check_retraction


@dataclass(frozen=True)
class LowOrder:
    """A one-step scheme of an order from 1 to `highest`."""

    order: int = 2

    one_step: ClassVar[bool] = True
    highest: ClassVar[int] = 2

    def __post_init__(self) -> None:
        checks.integer("order", self.order, most=self.highest)


@dataclass(frozen=True)
class Stiff(LowOrder):
    """A scheme for a stiff linear part, which takes any retraction."""

    _: KW_ONLY
    retraction: Retraction | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.retraction is not None:
            check_retraction("retraction", self.retraction)
