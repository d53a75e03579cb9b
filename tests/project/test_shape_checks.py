import jaxtyping
import numpy as np
import pytest
from beartype import beartype
from jaxtyping import Float

from dcl_jax.linalg import map_eigenvalues


def scaling_by(gain):
    @jaxtyping.jaxtyped(typechecker=beartype)
    def scale(x: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        return gain * x

    return scale


def test_closures_that_share_their_checks_keep_their_values_and_are_each_checked():
    double, triple, widen = map(scaling_by, (2, 3, np.ones((2, 1))))
    assert (triple(np.ones(1)), double(np.ones(1))) == (3, 2)
    for function, argument in ((triple, np.ones((1, 1))), (widen, np.ones(1))):
        with pytest.raises(jaxtyping.TypeCheckError):
            function(argument)


def test_the_package_is_checked():
    with pytest.raises(jaxtyping.TypeCheckError):
        map_eigenvalues(np.sqrt, np.ones(3))
