"""Checks types and shapes on each function's first calls in each test.

A fit calls the same functions thousands of times, and checking every call would take a fifth
of its time. Checks are generated on first use, and closures share those of their definition.
"""

import collections
import functools
import threading

import jaxtyping

CHECKED_CALLS = 30
calls = collections.Counter()
_jaxtyped, _checked, _current = jaxtyping.jaxtyped, {}, threading.local()


def _with_checks(function, definition, typechecker):
    if definition not in _checked:

        @functools.wraps(function)
        def current(*args, **kwargs):
            return _current.function(*args, **kwargs)

        _checked[definition] = _jaxtyped(current, typechecker=typechecker)
    _current.function = function
    return _checked[definition]


def _on_first_calls(function=None, *, typechecker):
    if function is None:
        return functools.partial(_on_first_calls, typechecker=typechecker)
    if isinstance(function, type):
        return _jaxtyped(function, typechecker=typechecker)
    definition = function.__code__.co_filename, function.__code__.co_firstlineno

    @functools.wraps(function)
    def call(*args, **kwargs):
        calls[definition] += 1
        if calls[definition] > CHECKED_CALLS:
            return function(*args, **kwargs)
        return _with_checks(function, definition, typechecker)(*args, **kwargs)

    return call


def install():
    jaxtyping.jaxtyped = _on_first_calls
