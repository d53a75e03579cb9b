"""Positive definite kernels k(x, y), for DCLDMD and for the one-step model's regression.

Each argument is an augmented point x = (z, θ): the state z, followed by the parameters θ.

Kernels are JAX pytrees whose leaves are their parameters, so `jax.grad` reaches a width through a
whole fit. They compose by `+` and `*`, since sums and products of kernels are kernels again.

A kernel *factors* if k(x, y) = k_z(z, z') k_θ(θ, θ'). A mesh search then evaluates k_z once for the
query's states and k_θ once for each candidate θ, in place of k for every pair of the two.

In the shapes, a and b count points, d counts a point's coordinates, and m counts the inputs.
"""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from dcl_jax.runtime.checks import AnyArray, as_real, is_traced, require_count
from dcl_jax.runtime.functions import Jittable

# The Matérn kernel is exp(-s) times a polynomial in the scaled distance s. For each smoothness ν,
# these are the polynomial's coefficients, from the constant term upward.
_MATERN_POLYNOMIALS = {0.5: (1.0,), 1.5: (1.0, 1.0), 2.5: (1.0, 1.0, 1 / 3)}


class Kernel(Jittable):
    """All kernels derive from this class. A subclass declares its parameters and its `__call__`::

        class Laplace(dcl.Kernel):
            length: float

            def __call__(self, x, y):
                return jnp.exp(-jnp.abs(x - y).sum() / self.length)

    Kernels can be added, multiplied, and scaled by a positive number.
    """

    @abc.abstractmethod
    def __call__(self, x: Float[AnyArray, " d"], y: Float[AnyArray, " d"]) -> Float[Array, ""]:
        """Return the kernel's value k(x, y) at two points."""

    def gram(self, xs: Float[AnyArray, "a d"], ys: Float[AnyArray, "b d"]) -> Float[Array, "a b"]:
        """Return the Gram matrix, whose entry (i, j) is k(xs[i], ys[j])."""
        return jax.vmap(lambda x: jax.vmap(lambda y: self(x, y))(ys))(xs)

    def split(self, cut: int) -> "tuple[Kernel, Kernel] | None":
        """Return two kernels whose product is this one, or None if no such pair is known.

        The first reads the first `cut` coordinates of a point, and the second reads the rest.
        """
        return None

    @property
    def log_gradient(self) -> tuple[Any, Any] | None:
        """Return (α, β) such that ∂ log k(x, y) / ∂x = α x + β y, or None if none are known.

        With them, the one-step model finds its Jacobians without automatic differentiation.
        """
        return None

    def __add__(self, other: Any) -> "Kernel":
        return Sum(self, _as_operand(other))

    def __mul__(self, other: Any) -> "Kernel":
        return Product(self, _as_operand(other))

    __radd__, __rmul__ = __add__, __mul__
    # NumPy would otherwise take `np.float64(2) * kernel` for an operation on an array of objects.
    __array_ufunc__ = None


def _as_operand(operand: Any) -> Kernel:
    """Return an operand of `+` or `*` as a kernel. A number becomes a constant kernel."""
    if callable(operand) and not isinstance(operand, Kernel):
        raise TypeError("Only kernels and numbers can be combined. Subclass dcl.Kernel instead.")
    return operand if isinstance(operand, Kernel) else Constant(operand)


def _positive(value: Any, name: str, most_axes: int) -> AnyArray:
    """Return `value` as an array, after checking that it has at most `most_axes` axes.

    Its entries must also be positive, which cannot be checked while JAX traces them.
    """
    array = as_real(value, name)
    if array.ndim > most_axes or not (is_traced(array) or (array > 0).all()):
        wanted = "one positive number" + (", or one for each coordinate" if most_axes else "")
        raise ValueError(f"{name} must be {wanted}, but got {value}.")
    return array


def _squared_difference(x: AnyArray, y: AnyArray) -> AnyArray:
    """Return (x - y)². Unlike x² + y² - 2xy, it loses no digits for points far from the origin."""
    return (x - y) ** 2


class _BuiltIn(Kernel):
    """A built-in kernel assembles whole Gram matrices, which is faster than one pair at a time."""

    def __call__(self, x: Float[AnyArray, " d"], y: Float[AnyArray, " d"]) -> Float[Array, ""]:
        return self.gram(x[None], y[None])[0, 0]


class WithWidth(_BuiltIn):
    """Such a kernel is a function of the sum Σ_j term(x_j, y_j) / width_j over the coordinates.

    The term is a squared difference or a product, so a width has its coordinate's unit, squared.
    """

    width: Float[ArrayLike, "*coordinates"]

    def __init__(self, width: Any) -> None:
        self.width = _positive(width, "A kernel's width", most_axes=1)

    def with_width(self, width: Any) -> "WithWidth":
        """Return a copy of this kernel with another width, which is not checked."""
        return eqx.tree_at(lambda kernel: kernel.width, self, width)

    def _scaled_sum(
        self, term: Callable[..., Any], xs: Float[AnyArray, "a d"], ys: Float[AnyArray, "b d"]
    ) -> Float[Array, "a b"]:
        """Return the matrix of Σ_j term(x_j, y_j) / width_j, for each x in `xs` and y in `ys`."""
        width, dimension = jnp.asarray(self.width), xs.shape[1]
        if width.size not in (1, dimension):
            raise ValueError(
                f"{type(self).__name__} has {width.size} widths, but its points have {dimension} "
                "coordinates. Give one width, or one for each state and then each parameter."
            )
        # Taking one coordinate at a time lets the compiler vectorise along the matrix's rows.
        total = jnp.zeros((len(xs), len(ys)))
        for x, y, gain in zip(xs.T, ys.T, jnp.broadcast_to(1 / width, dimension), strict=True):
            total += term(x[:, None], y[None, :]) * gain
        return total


class _Exponential(WithWidth):
    """Such a kernel is the exponential of a sum over the coordinates, so it factors at any cut."""

    def split(self, cut: int) -> tuple[Kernel, Kernel]:
        width: Any = self.width
        if np.size(width) == 1:
            return self.with_width(width.reshape(())), self.with_width(width.reshape(()))
        return self.with_width(width[:cut]), self.with_width(width[cut:])


class Gaussian(_Exponential):
    """The Gaussian kernel is exp(-‖x - y‖² / width). As in the paper, there is no factor of 2.

    `width` is one number, or one for each state and then each parameter.
    """

    def gram(self, xs: Float[AnyArray, "a d"], ys: Float[AnyArray, "b d"]) -> Float[Array, "a b"]:
        return jnp.exp(-self._scaled_sum(_squared_difference, xs, ys))

    @property
    def log_gradient(self) -> tuple[Any, Any]:
        return -2 / self.width, 2 / self.width


class ExponentialDot(_Exponential):
    """The exponential dot product kernel is exp(x·y / width).

    `width` is one number, or one for each state and then each parameter.
    """

    def gram(self, xs: Float[AnyArray, "a d"], ys: Float[AnyArray, "b d"]) -> Float[Array, "a b"]:
        return jnp.exp(self._scaled_sum(jnp.multiply, xs, ys))

    @property
    def log_gradient(self) -> tuple[Any, Any]:
        return 0.0, 1 / self.width


class Matern(WithWidth):
    """The Matérn kernel, of smoothness ν = 0.5, 1.5 or 2.5, suits dynamics that have kinks.

    With s = √(2ν ‖x - y‖² / width) it is exp(-s), (1 + s) exp(-s) or (1 + s + s²/3) exp(-s). As in
    `Gaussian`, a width is the square of a length scale, and each coordinate may have its own.
    """

    smoothness: float = eqx.field(static=True)

    def __init__(self, width: Any, smoothness: float = 2.5) -> None:
        if smoothness not in _MATERN_POLYNOMIALS:
            raise ValueError(f"smoothness must be 0.5, 1.5 or 2.5, but got {smoothness!r}.")
        super().__init__(width)
        self.smoothness = float(smoothness)

    def gram(self, xs: Float[AnyArray, "a d"], ys: Float[AnyArray, "b d"]) -> Float[Array, "a b"]:
        square = 2 * self.smoothness * self._scaled_sum(_squared_difference, xs, ys)
        # The root has no derivative at zero, where the kernel's own derivative is taken as zero.
        s = jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1.0)), 0.0)
        coefficients = enumerate(_MATERN_POLYNOMIALS[self.smoothness])
        return sum(coefficient * s**power for power, coefficient in coefficients) * jnp.exp(-s)


class Polynomial(WithWidth):
    """The polynomial kernel is (1 + x·y / width)^degree.

    `width` is one number, or one for each state and then each parameter.
    """

    degree: int = eqx.field(static=True)

    def __init__(self, degree: int, width: Any = 1.0) -> None:
        require_count(degree, "degree")
        super().__init__(width)
        self.degree = int(degree)

    def gram(self, xs: Float[AnyArray, "a d"], ys: Float[AnyArray, "b d"]) -> Float[Array, "a b"]:
        return (1 + self._scaled_sum(jnp.multiply, xs, ys)) ** self.degree


class Constant(_BuiltIn):
    """A constant kernel stands for a positive number that scales a kernel, or is added to one."""

    value: Float[ArrayLike, ""]

    def __init__(self, value: Any) -> None:
        self.value = _positive(value, "A number that is combined with a kernel", most_axes=0)

    def gram(self, xs: Float[AnyArray, "a d"], ys: Float[AnyArray, "b d"]) -> Float[Array, "a b"]:
        return jnp.full((len(xs), len(ys)), self.value)

    def split(self, cut: int) -> tuple[Kernel, Kernel]:
        return self, Constant(1.0)


class Sum(_BuiltIn):
    """The sum of two kernels is left(x, y) + right(x, y)."""

    left: Kernel
    right: Kernel

    def gram(self, xs: Float[AnyArray, "a d"], ys: Float[AnyArray, "b d"]) -> Float[Array, "a b"]:
        return self.left.gram(xs, ys) + self.right.gram(xs, ys)


class Product(_BuiltIn):
    """The product of two kernels is left(x, y) · right(x, y). It factors wherever both do."""

    left: Kernel
    right: Kernel

    def gram(self, xs: Float[AnyArray, "a d"], ys: Float[AnyArray, "b d"]) -> Float[Array, "a b"]:
        return self.left.gram(xs, ys) * self.right.gram(xs, ys)

    def split(self, cut: int) -> tuple[Kernel, Kernel] | None:
        left, right = self.left.split(cut), self.right.split(cut)
        return (left[0] * right[0], left[1] * right[1]) if left and right else None


class Separable(_BuiltIn):
    """A separable kernel is state(z, z') · params(θ, θ'), the product of two given kernels.

    `state` reads the state, and `params` reads the parameters. Either may be a function k(x, y) of
    yours, and the product gets the fast mesh search whatever the two are. A fit fills in
    `state_size`, the number of states, so give it only to evaluate the kernel by itself.
    """

    state: Any
    params: Any
    state_size: int | None = eqx.field(static=True, default=None)

    def gram(self, xs: Float[AnyArray, "a d"], ys: Float[AnyArray, "b d"]) -> Float[Array, "a b"]:
        if (n := self.state_size) is None:
            raise ValueError("Outside a fit, Separable needs state_size, the number of states.")
        return self.state.gram(xs[:, :n], ys[:, :n]) * self.params.gram(xs[:, n:], ys[:, n:])

    def split(self, cut: int) -> tuple[Kernel, Kernel] | None:
        return (self.state, self.params) if cut == self.state_size else None


def control_gram(
    us: Float[AnyArray, "a m"], vs: Float[AnyArray, "b m"], powers: Float[AnyArray, " terms"]
) -> Float[Array, "a b"]:
    """Return the Gram matrix of the polynomial kernel Σ_j powers[j] (u·v)^j on two inputs u and v.

    The models multiply k(x, y) by this kernel, which makes their predictions polynomials in the
    input. `powers` holds the weight of each power, so the paper's 1 + u·v has (1, 1).
    """
    dot = jnp.zeros((len(us), len(vs)))
    for u, v in zip(us.T, vs.T, strict=True):
        dot += u[:, None] * v[None, :]
    total = jnp.full_like(dot, powers[-1])
    for power in range(len(powers) - 2, -1, -1):
        total = total * dot + powers[power]
    return total
