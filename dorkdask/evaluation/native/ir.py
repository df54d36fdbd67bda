"""Write one LLVM function, with Python's operators and blocks.

The text is already in the form that the code generator wants, so no optimiser runs. It is written
directly, because building it with ``llvmlite.ir`` takes as long as compiling it. Nothing but this
package's own names and numbers goes into it, and it has no fast-math flags.
"""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeAlias

INTEGER, REAL, FLAG = "i64", "double", "i1"

Operand: TypeAlias = "Value | float"

_OPERATIONS = {
    REAL: {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"},
    INTEGER: {"+": "add", "-": "sub", "*": "mul", "<<": "shl", ">>": "ashr"},
    FLAG: {},
}
_BITWISE = {"&": "and", "|": "or", "^": "xor"}
# As in NumPy, NaN is unequal to everything, and neither less nor greater.
_COMPARISONS = {
    REAL: {"<": "olt", "<=": "ole", ">": "ogt", ">=": "oge", "==": "oeq", "!=": "une"},
    INTEGER: {"<": "slt", "<=": "sle", ">": "sgt", ">=": "sge", "==": "eq", "!=": "ne"},
}


@dataclass(frozen=True, eq=False)
class Value:
    """A number of a `kind`, or one for each lane if it is `wide`. Numbers spread over the lanes."""

    function: "Function"
    kind: str
    wide: bool
    name: str

    @property
    def type(self) -> str:
        """As LLVM writes it."""
        return self.function.type_of(self.kind, self.wide)

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def _with(self, symbol: str, other: Operand, swapped: bool = False) -> "Value":
        a, b = self.function.alike(*((other, self) if swapped else (self, other)))
        if symbol in _COMPARISONS[REAL]:
            test = f"{'fcmp' if a.kind == REAL else 'icmp'} {_COMPARISONS[a.kind][symbol]}"
            return self.function.emit(FLAG, a.wide, f"{test} {a}, {b.name}")
        operation = _BITWISE.get(symbol) or _OPERATIONS[a.kind][symbol]
        return self.function.emit(a.kind, a.wide, f"{operation} {a}, {b.name}")

    def __add__(self, other: Operand) -> "Value":
        return self._with("+", other)

    def __sub__(self, other: Operand) -> "Value":
        return self._with("-", other)

    def __rsub__(self, other: Operand) -> "Value":
        return self._with("-", other, swapped=True)

    def __mul__(self, other: Operand) -> "Value":
        return self._with("*", other)

    def __truediv__(self, other: Operand) -> "Value":
        return self._with("/", other)

    def __rtruediv__(self, other: Operand) -> "Value":
        return self._with("/", other, swapped=True)

    def __and__(self, other: Operand) -> "Value":
        return self._with("&", other)

    def __or__(self, other: Operand) -> "Value":
        return self._with("|", other)

    def __xor__(self, other: Operand) -> "Value":
        return self._with("^", other)

    def __lshift__(self, other: Operand) -> "Value":
        return self._with("<<", other)

    def __rshift__(self, other: Operand) -> "Value":
        return self._with(">>", other)

    def __lt__(self, other: Operand) -> "Value":
        return self._with("<", other)

    def __le__(self, other: Operand) -> "Value":
        return self._with("<=", other)

    def __gt__(self, other: Operand) -> "Value":
        return self._with(">", other)

    def __ge__(self, other: Operand) -> "Value":
        return self._with(">=", other)

    __radd__, __rmul__ = __add__, __mul__

    def equals(self, other: Operand) -> "Value":
        """``==``, which Python needs for itself."""
        return self._with("==", other)

    def differs(self, other: Operand) -> "Value":
        """``!=``."""
        return self._with("!=", other)

    def __neg__(self) -> "Value":
        if self.kind != REAL:
            return 0 - self
        return self.function.emit(REAL, self.wide, f"fneg {self}")

    def __abs__(self) -> "Value":
        return self.function.intrinsic("fabs", self)

    def __invert__(self) -> "Value":
        return self ^ (1 if self.kind == FLAG else -1)

    def to(self, kind: str) -> "Value":
        """The same number as another kind. A real one is cut off, and must be in range."""
        if kind == self.kind:
            return self
        if kind == FLAG:
            return self.differs(0)
        if self.kind == FLAG:
            return self.function.where(self, self.function.constant(1, kind), 0)
        how = "sitofp" if kind == REAL else "fptosi"
        return self._cast(how, kind)

    def bits(self) -> "Value":
        """The bits of a real number as an integer, or the reverse."""
        return self._cast("bitcast", INTEGER if self.kind == REAL else REAL)

    def _cast(self, how: str, kind: str) -> "Value":
        target = self.function.type_of(kind, self.wide)
        return self.function.emit(kind, self.wide, f"{how} {self} to {target}")

    def spread(self) -> "Value":
        """In every lane."""
        if self.wide:
            return self
        f = self.function
        whole = f.type_of(self.kind, True)
        first = f.emit(self.kind, True, f"insertelement {whole} undef, {self}, i32 0")
        order = f"<{f.lanes} x i32> zeroinitializer"
        return f.emit(self.kind, True, f"shufflevector {first}, {whole} undef, {order}")

    def lane(self, index: "Value | int") -> "Value":
        """What one lane holds."""
        at = self.function.constant(index, INTEGER) if isinstance(index, int) else index
        return self.function.emit(self.kind, False, f"extractelement {self}, {at}")

    def with_lane(self, index: "Value | int", value: "Value") -> "Value":
        """With another number in one lane."""
        at = self.function.constant(index, INTEGER) if isinstance(index, int) else index
        return self.function.emit(self.kind, True, f"insertelement {self}, {value}, {at}")

    def any(self) -> "Value":
        """Whether a flag is set in some lane."""
        f = self.function
        packed = f.emit(INTEGER, False, f"bitcast {self} to i{f.lanes}")
        return f.emit(FLAG, False, f"icmp ne i{f.lanes} {packed.name}, 0")


@dataclass
class Variable:
    """A value that a loop or a branch may change, if it is told of it."""

    value: Value


class Function:
    """``i64 (i64 arguments, i64 workspace)``. Addresses are integers, and count bytes.

    Attributes
    ----------
    fuses
        Whether `muladd` rounds only once.
    """

    def __init__(self, lanes: int, fuses: bool) -> None:
        self.lanes, self.fuses, self.declarations = lanes, fuses, set[str]()
        self.arguments = Value(self, INTEGER, False, "%arguments")
        self.workspace = Value(self, INTEGER, False, "%workspace")
        self._lines, self._block, self._count = ["start:"], "start", 0

    def text(self, name: str, result: "Value | None" = None) -> str:
        """The whole function. It needs its `declarations`."""
        head = f"define i64 @{name}(i64 %arguments, i64 %workspace) nounwind {{"
        return "\n".join([head, *self._lines, f"ret {result or 'i64 0'}", "}"])

    def type_of(self, kind: str, wide: bool) -> str:
        """As LLVM writes it."""
        return f"<{self.lanes} x {kind}>" if wide else kind

    def _name(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def emit(self, kind: str, wide: bool, instruction: str) -> Value:
        """The result of one instruction."""
        value = Value(self, kind, wide, f"%{self._name()}")
        self._lines.append(f"{value.name} = {instruction}")
        return value

    def constant(self, number: float, kind: str = REAL, wide: bool = False) -> Value:
        """One of this package's own numbers. Those of a model are always read from memory."""
        name = f"0x{struct.pack('>d', number).hex()}" if kind == REAL else str(int(number))
        if wide:
            name = f"<{', '.join([f'{kind} {name}'] * self.lanes)}>"
        return Value(self, kind, wide, name)

    def alike(self, *operands: Operand, wide: bool = False) -> list[Value]:
        """As values of one type, which is that of those that are values already."""
        values = [one for one in operands if isinstance(one, Value)]
        kind, wide = values[0].kind if values else REAL, wide or any(one.wide for one in values)
        assert all(one.kind == kind for one in values)
        return [
            (one.spread() if wide else one)
            if isinstance(one, Value)
            else self.constant(one, kind, wide)
            for one in operands
        ]

    def where(self, test: Value, a: Operand, b: Operand) -> Value:
        """As `numpy.where`."""
        a, b = self.alike(a, b, wide=test.wide)
        return self.emit(a.kind, a.wide, f"select {test}, {a}, {b}")

    def intrinsic(self, name: str, *operands: Operand) -> Value:
        """One of LLVM's functions of real numbers, such as ``sqrt``, ``floor`` or ``fma``."""
        values = self.alike(*operands)
        suffix = f"v{self.lanes}f64" if values[0].wide else "f64"
        return self.external(f"llvm.{name}.{suffix}", *values)

    def external(self, name: str, *values: Value) -> Value:
        """A function whose result has the type of its first argument, such as one of C's."""
        first = values[0]
        self.declarations.add(f"declare {first.type} @{name}({', '.join(v.type for v in values)})")
        given = ", ".join(map(str, values))
        return self.emit(first.kind, first.wide, f"call {first.type} @{name}({given})")

    def muladd(self, a: Operand, b: Operand, c: Operand) -> Value:
        """``a b + c``, with one rounding if the CPU can do that, and otherwise with two."""
        return self.intrinsic("fmuladd", a, b, c)

    def _pointer(self, address: Value, target: str) -> str:
        pointer = self.emit(INTEGER, False, f"inttoptr {address} to {target}*")
        return f"{target}* {pointer.name}"

    def load(self, address: Value, kind: str = REAL, wide: bool = False) -> Value:
        """A number, or one for each lane."""
        target = self.type_of(kind, wide)
        return self.emit(kind, wide, f"load {target}, {self._pointer(address, target)}, align 8")

    def store(self, value: Value, address: Value) -> None:
        """The reverse."""
        self._lines.append(f"store {value}, {self._pointer(address, value.type)}, align 8")

    def argument(self, index: int, kind: str = INTEGER) -> Value:
        """One of the words that `arguments` points to."""
        return self.load(self.arguments + 8 * index, kind)

    def place(self, index: int) -> Value:
        """The address for an argument that counts from the start of the workspace."""
        return self.workspace + self.argument(index)

    def call(self, routine: Value, arguments: Value, workspace: Value) -> Value:
        """Another function like this one."""
        pointer = self._pointer(routine, "i64 (i64, i64)").rpartition(" ")[2]
        return self.emit(INTEGER, False, f"call i64 {pointer}({arguments}, {workspace})")

    def _enter(self, block: str) -> None:
        self._lines.append(f"{block}:")
        self._block = block

    @contextmanager
    def when(self, test: Value, *changed: Variable, rare: bool = False) -> Iterator[None]:
        """A block that runs if a flag is set. A `rare` one bears the cost of saving registers."""
        inside, after, before = self._name(), self._name(), self._block
        skipped = [variable.value for variable in changed]
        odds = ', !prof !{!"branch_weights", i32 1, i32 2000}' if rare else ""
        self._lines.append(f"br {test}, label %{inside}, label %{after}{odds}")
        self._enter(inside)
        yield
        last = self._block
        self._lines.append(f"br label %{after}")
        self._enter(after)
        for variable, old in zip(changed, skipped, strict=True):
            merge = f"phi {old.type} [{old.name}, %{before}], [{variable.value.name}, %{last}]"
            variable.value = self.emit(old.kind, old.wide, merge)

    @contextmanager
    def repeat(self, *changed: Variable) -> Iterator[Variable]:
        """A block that runs once, and again if it has set the flag that it is given."""
        inside, after, before = self._name(), self._name(), self._block
        self._lines.append(f"br label %{inside}")
        self._enter(inside)
        first = len(self._lines)
        for variable in changed:
            old = variable.value
            variable.value = self.emit(
                old.kind, old.wide, f"phi {old.type} [{old.name}, %{before}]"
            )
        again = Variable(self.constant(0, FLAG))
        yield again
        for line, variable in enumerate(changed, first):
            self._lines[line] += f", [{variable.value.name}, %{self._block}]"
        self._lines.append(f"br {again.value}, label %{inside}, label %{after}")
        self._enter(after)

    @contextmanager
    def loop(
        self, start: "Value | int", stop: "Value | int", step: "Value | int", *changed: Variable
    ) -> Iterator[Value]:
        """``for i in range(start, stop, step)``, which the caller knows not to be empty."""
        index = Variable(self.constant(start, INTEGER) if isinstance(start, int) else start)
        with self.repeat(index, *changed) as again:
            yield index.value
            index.value = index.value + step
            again.value = index.value < stop
