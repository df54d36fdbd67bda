"""The operations that take a plan's stages on a tile."""

from typing import NamedTuple, Protocol

from ...evaluation.native.linear import combine
from ...evaluation.native.machine import Operation, Tile
from .plan import FIRST_RESULT, Instruction, Kind, Plan, Terms, alone

_AT_THE_POINT = (Kind.DERIVATIVE, Kind.RHS, Kind.LINEAR, Kind.JACOBIAN)
"""These read their argument from the one buffer that the model's operations know."""


class TileFlow(Protocol):
    """An equation of `size` real rows on a tile, whose step is in the row `dt`."""

    tile: Tile
    size: int
    point: int
    dt: int

    def operations(self, instruction: Instruction, target: int) -> list[Operation]:
        """Those that give the result in `target`. The argument is at the `point`, or there too."""


class Stages(NamedTuple):
    """The operations of each instruction and then of the error, and the buffer of each value."""

    operations: list[list[Operation]]
    buffers: list[int]
    error: int


def stages(
    plan: Plan, flow: TileFlow, state: int, previous: int = 0, pool: list[int] | None = None
) -> Stages:
    """For the time levels in these buffers. The result, and the first and last slopes, stay.

    It takes the buffers of a `pool` that other plans have used, and adds to it.
    """
    pool = [] if pool is None else pool
    tile, size, instructions = flow.tile, flow.size, plan.instructions
    end = len(instructions)
    last_use = {value: i for i, one in enumerate(instructions) for value, _, _ in one.terms}
    last_use |= {value: end for value, _, _ in plan.error} | {plan.result: end + 1}
    if plan.carried is not None:
        last_use |= {FIRST_RESULT: end + 1, plan.carried: end + 1}
    buffers, spare, operations = [state, previous], pool[::-1], list[list[Operation]]()

    def summed(target: int, terms: Terms) -> list[Operation]:
        placed = [(buffers[value], a, b) for value, a, b in terms]
        return (
            [] if placed == [(target, 1.0, 0.0)] else [combine(tile, target, size, placed, flow.dt)]
        )

    def taken() -> int:
        if not spare:
            pool.append(tile.allocate(size))
        return spare.pop() if spare else pool[-1]

    def released(terms: Terms, i: int) -> None:
        own = (value for value, _, _ in terms if value >= FIRST_RESULT and last_use[value] == i)
        spare.extend(buffers[value] for value in own if buffers[value] != flow.point)

    for i, instruction in enumerate(instructions):
        value, at_the_point = FIRST_RESULT + i, instruction.kind in _AT_THE_POINT
        released(instruction.terms, i)
        # A stage is summed where the model reads it, if nothing else goes there while it is needed.
        later = instructions[i + 1 : last_use.get(value, i) + 1]
        readers = [one for one in later if one.kind in _AT_THE_POINT]
        stays = readers and later[0] is readers[0] and all(r.terms == alone(value) for r in readers)
        free = all(last_use.get(v, -1) <= i for v, at in enumerate(buffers) if at == flow.point)
        if instruction.kind is Kind.JACOBIAN:
            target = 0
        elif (
            stays
            and free
            and not at_the_point
            and all(r.kind is not Kind.JACOBIAN for r in readers)
        ):
            target = flow.point
        else:
            target = taken()
        own = summed(flow.point if at_the_point else target, instruction.terms)
        buffers.append(target)
        operations.append(
            own + ([] if instruction.kind is Kind.KEEP else flow.operations(instruction, target))
        )
    released(plan.error, end)
    error = taken() if plan.error else 0
    return Stages([*operations, summed(error, plan.error) if plan.error else []], buffers, error)
