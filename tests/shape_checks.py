"""Makes the run-time checks of shapes cheaper, without leaving any out."""

import functools
import threading

import jaxtyping

_jaxtyped, _checked = jaxtyping.jaxtyped, {}
# Tells the shared checks which closure to call. Some tests call closures from several threads.
_current = threading.local()


def _once_for_each_definition(function=None, *, typechecker):
    """A nested function is defined anew whenever its parent runs, and generating its checks
    takes far longer than running them. So all its instances share the checks of the first."""
    if function is None:
        return functools.partial(_once_for_each_definition, typechecker=typechecker)
    if isinstance(function, type) or "<locals>" not in function.__qualname__:
        return _jaxtyped(function, typechecker=typechecker)
    definition = function.__code__.co_filename, function.__code__.co_firstlineno
    if definition not in _checked:

        @functools.wraps(function)
        def current(*args, **kwargs):
            return _current.function(*args, **kwargs)

        _checked[definition] = _jaxtyped(current, typechecker=typechecker)

    @functools.wraps(function)
    def call(*args, **kwargs):
        _current.function = function
        return _checked[definition](*args, **kwargs)

    return call


def share_among_closures():
    jaxtyping.jaxtyped = _once_for_each_definition
