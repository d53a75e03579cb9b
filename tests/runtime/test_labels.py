import pytest

from dcl_jax.runtime.labels import positions_of


def test_columns_are_found_by_name_in_any_case_or_else_go_by_position():
    assert positions_of(("V ", "extra", "X"), ["x", "v"], "states") == [2, 0]
    assert positions_of(("T", "t"), ["t", "T"], "states") == [1, 0]
    assert positions_of(("a", "b"), ["x", "v"], "states") is None


@pytest.mark.parametrize("speed", ["v", "V"])
def test_a_known_name_in_the_wrong_place_is_refused(speed):
    with pytest.raises(ValueError, match="the model needs"):
        positions_of((speed, "position"), ["x", "v"], "states")
