"""The building blocks of the schema of a model file, which `save` writes and `load` reads.

`schema.py` nests these parts into a description of a whole fitted model. Each part writes one field
as plain values, which are dicts, lists, numbers, texts and NumPy arrays, and reads it back. Reading
checks the type, shape and values of every array, since a damaged one could otherwise give NaN or a
false interval without any error.

Shapes are given in named sizes, so that arrays are checked against each other. "1+s+m n" describes
a matrix with 1 + s + m rows and n columns, and "" a scalar. The schema chooses the names. There, n
and m count the outputs and the inputs, and s the entries of a state.
"""

from collections import ChainMap
from collections.abc import Callable, Mapping, MutableMapping
from functools import partial
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from dcl_jax.runtime.numbers import ROUNDING

# A scope holds the sizes that are known so far, by their names in the shapes. It also holds each
# field that has been read, under a key such as "Model.columns".
Scope = MutableMapping[str, Any]


@runtime_checkable
class Part(Protocol):
    """A piece of the schema. `write` turns a field into plain values, and `read` restores it."""

    def write(self, value: Any) -> Any: ...

    def read(self, plain: Any, scope: Scope) -> Any: ...


def _size_of(text: str, scope: Scope) -> int:
    """Return the value of a sum of names and whole numbers, such as "1+s+m"."""
    return sum(int(term) if term.isdigit() else scope[term] for term in text.split("+"))


def _is_covariance(array: np.ndarray) -> bool:
    """Return whether a matrix is positive semidefinite to within rounding.

    Its symmetric part is scaled to a unit diagonal, so that the answer does not depend on the
    states' units.
    """
    roots = np.sqrt(np.where(np.diag(array) != 0, np.abs(np.diag(array)), 1))
    # The tolerance √ROUNDING, about 3e-5, lets the eigenvalues of a singular covariance come out
    # slightly negative.
    correlations = (array + array.T) / 2 / np.outer(roots, roots)
    return bool(np.linalg.eigvalsh(correlations).min(initial=0) > -np.sqrt(ROUNDING))


# These are the rules for an array's values. Each key completes the error message "is not ...".
# "shares" are the weights of an average, such as those of the ensemble's members, with a column for
# each parameter. A column must not be all zero, but its sum is not checked.
_RULES: dict[str, Callable[[np.ndarray], Any]] = {
    "finite": lambda array: True,
    "positive": lambda array: (array > 0).all(),
    "zero or more": lambda array: (array >= 0).all(),
    "shares": lambda array: (array >= 0).all() and array.any(0).all(),
    "in rising order": lambda array: (np.diff(array, axis=0) >= 0).all(),
    "a covariance": _is_covariance,
}


class Array(NamedTuple):
    """A finite array.

    Attributes:
        shape: the axes' sizes, separated by spaces, as in "1+s+m n". A name that stands alone and
            is not yet in the scope takes the size that is found, and "_" allows any size.
        rule: what its values must be, as a key of `_RULES`.
        below: the size of the axis that its values index, if they are indices. They are checked
            because JAX would clamp one that is out of range.
    """

    shape: str
    rule: str = "finite"
    dtype: type = np.float64
    below: str | None = None

    def write(self, value: Any) -> np.ndarray:
        return np.asarray(value, self.dtype)

    def read(self, plain: Any, scope: Scope) -> np.ndarray:
        axes = self.shape.split()
        is_array = isinstance(plain, np.ndarray)
        if not is_array or plain.dtype != self.dtype or plain.ndim != len(axes):
            raise ValueError("has the wrong shape or type")
        for axis, size in zip(axes, plain.shape, strict=True):
            if axis != "_" and axis.isidentifier():
                scope.setdefault(axis, size)
            if axis != "_" and _size_of(axis, scope) != size:
                raise ValueError("has the wrong shape or type")
        if not np.isfinite(plain).all():
            raise ValueError("is not finite")
        if not _RULES[self.rule](plain):
            raise ValueError(f"is not {self.rule}")
        if self.below and not ((plain >= 0) & (plain < _size_of(self.below, scope))).all():
            raise ValueError("is out of range")
        return plain


class Value(NamedTuple):
    """A JSON value.

    Attributes:
        restore: the function from the JSON value to the model's field. It may refuse the value by
            raising an error.
        describe: the function from the field to the JSON value.
    """

    restore: Callable[[Any], Any]
    describe: Callable[[Any], Any] = lambda value: value

    def write(self, value: Any) -> Any:
        return self.describe(value)

    def read(self, plain: Any, scope: Scope) -> Any:
        return self.restore(plain)


class Index(NamedTuple):
    """A whole number from 0 up to, but not including, the size `below`."""

    below: str

    def write(self, value: Any) -> int:
        return int(value)

    def read(self, plain: Any, scope: Scope) -> int:
        if type(plain) is not int or not 0 <= plain < _size_of(self.below, scope):
            raise ValueError("is out of range")
        return plain


class Derived(NamedTuple):
    """A field that is not stored, since it follows from what has been read before it."""

    derive: Callable[[Scope], Any]


class Optional(NamedTuple):
    """A part that may be None. Sizes that are first found inside it stay local to it."""

    part: Part

    def write(self, value: Any) -> Any:
        return None if value is None else self.part.write(value)

    def read(self, plain: Any, scope: Scope) -> Any:
        return None if plain is None else self.part.read(plain, ChainMap({}, scope))


class Many(NamedTuple):
    """A tuple of like parts.

    Sizes that are first found inside an item stay local to it, so the items may differ in them.
    `size`, if it is given, is the name of the tuple's length in the scope.
    """

    part: Part
    size: str = ""

    def write(self, value: Any) -> list[Any]:
        return list(map(self.part.write, value))

    def read(self, plain: Any, scope: Scope) -> tuple[Any, ...]:
        if self.size and scope.setdefault(self.size, len(plain)) != len(plain):
            raise ValueError("has the wrong length")
        return tuple(self.part.read(item, ChainMap({}, scope)) for item in plain)


class Record:
    """An object of a class, stored as a dict of its fields, which are read in order.

    Args:
        kind: the class.
        fields: the part that stores each field, by name.
        build: a function that makes the object from its fields, if the class itself does not.
        unpack: a function that gives an object's fields, if they are not its attributes.
        sizes: a function that gives further sizes for the scope, once the object has been read.
        is_sound: a function that says whether the object's fields agree with each other.
    """

    def __init__(
        self,
        kind: type,
        fields: Mapping[str, Part | Derived],
        *,
        build: Callable[..., Any] | None = None,
        unpack: Callable[[Any], dict[str, Any]] | None = None,
        sizes: Callable[[Any, Scope], dict[str, int]] = lambda value, scope: {},
        is_sound: Callable[[Any, Scope], Any] = lambda value, scope: True,
    ) -> None:
        self.kind, self.fields = kind, fields
        self._build, self._unpack = build or kind, unpack
        self._sizes, self._is_sound = sizes, is_sound

    def write(self, value: Any) -> dict[str, Any]:
        field = self._unpack(value).__getitem__ if self._unpack else partial(getattr, value)
        stored = {name: part for name, part in self.fields.items() if not isinstance(part, Derived)}
        return {name: part.write(field(name)) for name, part in stored.items()}

    def read(self, plain: Any, scope: Scope) -> Any:
        fields = {}
        for name, part in self.fields.items():
            try:
                if isinstance(part, Derived):
                    fields[name] = part.derive(scope)
                else:
                    fields[name] = part.read(plain[name], scope)
            except ValueError as error:
                raise ValueError(f"{name}: {error}") from None
            scope[f"{self.kind.__name__}.{name}"] = fields[name]
        value = self._build(**fields)
        scope.update(self._sizes(value, scope))
        if not self._is_sound(value, scope):
            raise ValueError("its parts do not match")
        return value


class OneOf(NamedTuple):
    """One of several records, which the key "kind" tells apart."""

    records: dict[str, Record]

    def write(self, value: Any) -> dict[str, Any]:
        kind = next(name for name, record in self.records.items() if type(value) is record.kind)
        return {"kind": kind} | self.records[kind].write(value)

    def read(self, plain: Any, scope: Scope) -> Any:
        return self.records[plain["kind"]].read(plain, scope)
