"""A UFL integrand without x, as a list of NumPy operations that evaluates many steps at once."""

from collections.abc import Callable, Hashable, Iterable
from itertools import product
from typing import Any

import numpy as np
from scipy import special
from ufl import classes

from ..basics.checks import Array

# By the components of the test and trial functions, the register of their factor. A key is a sorted
# tuple of (argument's number, component); an expression without arguments has the key ().
type Factors = dict[tuple[tuple[int, int], ...], int]
type Leaf = Callable[[Any, int], float | tuple[str, int]]

_ARITHMETIC = (classes.Sum, classes.Product, classes.Division)
_FUNCTIONS: dict[type, Any] = {
    classes.Power: np.power,
    classes.Abs: np.abs,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Cos: np.cos,
    classes.Sin: np.sin,
    classes.Tan: np.tan,
    classes.Cosh: np.cosh,
    classes.Sinh: np.sinh,
    classes.Tanh: np.tanh,
    classes.Acos: np.arccos,
    classes.Asin: np.arcsin,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: special.erf,
    classes.MinValue: np.fmin,
    classes.MaxValue: np.fmax,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
}


class Unsupported(Exception):
    """The integrand needs the form compiler."""


class Tape:
    """The sum of the integrands, whose derivatives and tensor algebra must have been expanded.

    Args:
        rank: The number of its arguments.
        leaf: For a terminal and its flat component, its value, or the name and the column of the
            input that holds it. It may raise Unsupported.
    """

    def __init__(self, integrands: Iterable[Any], rank: int, leaf: Leaf) -> None:
        self._leaf = leaf
        self._registers: dict[Hashable, int] = {}
        self._constants: list[Any] = []  # None in the registers that depend on the inputs
        self._inputs: list[tuple[int, str, int]] = []
        self._operations: list[tuple[int, Any, tuple[int, ...]]] = []
        self._visited: dict[Hashable, Factors] = {}
        self._zero, self._one = self._constant(0.0), self._constant(1.0)
        with np.errstate(all="ignore"):
            factors = self._sum([self._visit(each, (), {}) for each in integrands])
        self._visited.clear()
        if any([number for number, _ in key] != list(range(rank)) for key in factors):
            raise Unsupported
        self._outputs: list[tuple[Any, int]] = [
            ((..., *(k for _, k in key)), place) for key, place in factors.items()
        ]

    def evaluate(self, inputs: dict[str, Array], shape: tuple[int, ...]) -> Array:
        """The inputs have a row for each step. The shape is that of the steps and the arguments."""
        values, result = self._constants.copy(), np.zeros(shape)
        for place, name, column in self._inputs:
            values[place] = inputs[name][:, column]
        with np.errstate(all="ignore"):
            for place, function, operands in self._operations:
                values[place] = function(*[values[k] for k in operands])
        for index, place in self._outputs:
            result[index] = values[place]
        return result

    def _register(self, key: Hashable, value: Any = None) -> int:
        if key not in self._registers:
            self._registers[key] = len(self._constants)
            self._constants.append(value)
        return self._registers[key]

    def _constant(self, value: float) -> int:
        return self._register(float(value), float(value))

    def _apply(self, function: Any, *operands: int) -> int:
        if function is np.multiply and self._one in operands:
            return operands[operands[0] == self._one]
        known = [self._constants[k] for k in operands]
        if None not in known:
            return self._constant(function(*known))
        if (key := (function, operands)) not in self._registers:
            self._operations.append((self._register(key), function, operands))
        return self._registers[key]

    def _sum(self, parts: Iterable[Factors]) -> Factors:
        sums: Factors = {}
        for part in parts:
            for key, place in part.items():
                sums[key] = self._apply(np.add, sums[key], place) if key in sums else place
        return sums

    def _plain(self, factors: Factors) -> int:
        """The register of an operand that must not hold an argument."""
        if any(factors):
            raise Unsupported
        return factors.get((), self._zero)

    def _visit(self, node: Any, component: tuple[int, ...], indices: dict[int, int]) -> Factors:
        # A condition does not tell its free indices.
        free = sorted(indices) if isinstance(node, classes.Condition) else node.ufl_free_indices
        key = id(node), component, *((k, indices[k]) for k in free)
        if key not in self._visited:
            is_terminal = isinstance(node, classes.Terminal)
            self._visited[key] = (
                self._terminal(node, component)
                if is_terminal
                else self._operator(node, component, indices)
            )
        return self._visited[key]

    def _terminal(self, node: Any, component: tuple[int, ...]) -> Factors:
        if isinstance(node, classes.Zero):
            return {}
        if isinstance(node, classes.RealValue):
            return {(): self._constant(float(node))}
        if isinstance(node, classes.Identity):
            return {(): self._one} if component[0] == component[1] else {}
        flat = int(np.ravel_multi_index(component, node.ufl_shape)) if component else 0
        if isinstance(node, classes.Argument):
            return {((node.number(), flat),): self._one}
        if not isinstance(found := self._leaf(node, flat), tuple):
            return {(): self._constant(found)}
        if found not in self._registers:
            self._inputs.append((self._register(found), *found))
        return {(): self._registers[found]}

    def _operator(self, node: Any, component: tuple[int, ...], indices: dict[int, int]) -> Factors:
        first, last = node.ufl_operands[0], node.ufl_operands[-1]
        match node:
            case classes.Indexed():
                own = (indices[i.count()] if isinstance(i, classes.Index) else int(i) for i in last)
                return self._visit(first, tuple(own), indices)
            case classes.ComponentTensor():
                bound = {i.count(): k for i, k in zip(last, component, strict=True)}
                return self._visit(first, (), indices | bound)
            case classes.IndexSum():
                bounds = ({node.index().count(): k} for k in range(node.dimension()))
                return self._sum([self._visit(first, component, indices | b) for b in bounds])
            case classes.ListTensor():
                return self._visit(node.ufl_operands[component[0]], component[1:], indices)
            case classes.Variable() | classes.Conj() | classes.Real():
                return self._visit(first, component, indices)
            case classes.Conditional():
                condition = self._plain(self._visit(first, (), indices))
                yes, no = (self._visit(each, component, indices) for each in node.ufl_operands[1:])
                pairs = ((k, yes.get(k, self._zero), no.get(k, self._zero)) for k in yes | no)
                return {key: self._apply(np.where, condition, a, b) for key, a, b in pairs}
        if not (type(node) in _FUNCTIONS or isinstance(node, _ARITHMETIC)):
            raise Unsupported
        operands = [self._visit(each, component, indices) for each in node.ufl_operands]
        return self._arithmetic(node, operands)

    def _arithmetic(self, node: Any, operands: list[Factors]) -> Factors:
        match node:
            case classes.Sum():
                return self._sum(operands)
            case classes.Product():
                pairs = product(*(each.items() for each in operands))
                return self._sum(
                    {tuple(sorted(i + j)): self._apply(np.multiply, a, b)}
                    for (i, a), (j, b) in pairs
                )
            case classes.Division():
                divisor = self._plain(operands[1])
                return {key: self._apply(np.divide, a, divisor) for key, a in operands[0].items()}
        return {(): self._apply(_FUNCTIONS[type(node)], *map(self._plain, operands))}
