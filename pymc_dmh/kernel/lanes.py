"""Arithmetic that writes LLVM's instructions, for one number or for a vector of them.

A function of `Lanes` reads as its formula does. It serves both Numba's code and the loops that we
compile for a model.
"""

from collections.abc import Callable, Sequence
from functools import cache, partialmethod, reduce, wraps
from typing import Any, TypeVar

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, type_callable

REAL, INTEGER, TRUTH = ir.DoubleType(), ir.IntType(64), ir.IntType(1)
# LLVM may fuse a product with a sum. With no flag at all, Numba would add its own.
_FLAGS = ("contract",)
_Result = TypeVar("_Result")


class Lanes:
    """A float, an integer or a truth in each of some lanes."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value
        self.kind = getattr(value.type, "element", value.type)
        # By function: what has been computed from it.
        self.results: dict[Callable, Any] = {}

    def _type(self, kind: ir.Type) -> ir.Type:
        return kind if self.kind is self.value.type else ir.VectorType(kind, self.value.type.count)

    def of(self, value: ir.Value) -> "Lanes":
        return Lanes(self.builder, value)

    def like(self, other: "Lanes | float", kind: ir.Type | None = None) -> "Lanes":
        """`other` in as many lanes, if it is a plain number."""
        if isinstance(other, Lanes):
            return other
        kind = kind or self.kind
        return self.of(_constant(self._type(kind), float(other).hex() if kind == REAL else other))

    def _arithmetic(self, name: str, is_reflected: bool, other: "Lanes | float") -> "Lanes":
        operands = (self.value, self.like(other).value)[:: -1 if is_reflected else 1]
        if self.kind == REAL:
            return self.of(getattr(self.builder, f"f{name}")(*operands, flags=_FLAGS))
        return self.of(getattr(self.builder, name)(*operands))

    def _compared(self, relation: str, other: "Lanes | float") -> "Lanes":
        """Whatever is compared with NaN is false."""
        compare = self.builder.fcmp_ordered if self.kind == REAL else self.builder.icmp_signed
        return self.of(compare(relation, self.value, self.like(other).value))

    __add__ = __radd__ = partialmethod(_arithmetic, "add", False)
    __mul__ = __rmul__ = partialmethod(_arithmetic, "mul", False)
    __sub__ = partialmethod(_arithmetic, "sub", False)
    __rsub__ = partialmethod(_arithmetic, "sub", True)
    __truediv__ = partialmethod(_arithmetic, "div", False)
    __rtruediv__ = partialmethod(_arithmetic, "div", True)
    __and__ = partialmethod(_arithmetic, "and_", False)
    __or__ = partialmethod(_arithmetic, "or_", False)
    __lshift__ = partialmethod(_arithmetic, "shl", False)
    # Without the sign, since only recent processors can shift a vector of signed integers.
    __rshift__ = partialmethod(_arithmetic, "lshr", False)
    __lt__ = partialmethod(_compared, "<")
    __le__ = partialmethod(_compared, "<=")
    __gt__ = partialmethod(_compared, ">")
    equals = partialmethod(_compared, "==")

    def __neg__(self) -> "Lanes":
        return self * -1

    def __invert__(self) -> "Lanes":
        return self._arithmetic("xor", False, 1)

    def __abs__(self) -> "Lanes":
        return self.intrinsic("fabs")

    def intrinsic(self, name: str) -> "Lanes":
        """LLVM's own function of that name, such as "sqrt"."""
        own = self.value.type
        name = f"llvm.{name}.{'' if own is self.kind else f'v{own.count}'}f64"
        function = cgutils.get_or_insert_function(
            self.builder.module, ir.FunctionType(own, [own]), name
        )
        return self.of(self.builder.call(function, [self.value]))

    def same_bits(self) -> "Lanes":
        """The bits of a float as an integer, or the reverse."""
        other = INTEGER if self.kind == REAL else REAL
        return self.of(self.builder.bitcast(self.value, self._type(other)))


@cache
def _constant(kind: ir.Type, value: str | int) -> ir.Constant:
    """Floats come as text, which keeps −0 and 0 apart."""
    return ir.Constant(kind, float.fromhex(value) if isinstance(value, str) else value)


def where(condition: Lanes, chosen: Lanes | float, otherwise: Lanes | float) -> Lanes:
    branches = (condition.like(branch, REAL).value for branch in (chosen, otherwise))
    return condition.of(condition.builder.select(condition.value, *branches))


def polynomial(coefficients: Sequence[float], x: Lanes) -> Lanes:
    """The highest power comes first. The even and the odd powers are summed side by side."""
    square, halves = x * x, []
    for first, *rest in (coefficients[::-2][::-1], coefficients[-2::-2][::-1]):
        halves.append(reduce(lambda total, term: total * square + term, rest, x.like(first)))
    return halves[0] + x * halves[1]


def written_once(function: Callable[[Lanes], _Result]) -> Callable[[Lanes], _Result]:
    """Have a long function emit its code only once for each operand."""

    @wraps(function)
    def remembering(x: Lanes) -> _Result:
        if function not in x.results:
            x.results[function] = function(x)
        return x.results[function]

    return remembering


def also_in_numba(function: Callable[[Lanes], Lanes]) -> Any:
    """Let Numba's code call `function` on a float, where it is inlined and can be vectorised."""
    type_callable(function)(lambda context: lambda x: types.float64)

    @lower_builtin(function, types.float64)
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        return function(Lanes(builder, arguments[0])).value

    return function
