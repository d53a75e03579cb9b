import pytest
from common.config import Section, load_config


class Inner(Section):
    ridge: float = 1.0
    kernel: str = "a"


class Outer(Section):
    seed: int = 0
    model: Inner = Inner()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_overrides_win(tmp_path, encoding):
    (tmp_path / "c.toml").write_text("seed = 3\n[model]\nridge = 2\n", encoding=encoding)
    config = load_config(tmp_path / "c.toml", Outer, ["seed=4", "model.kernel=b"])
    assert config == Outer(seed=4, model=Inner(ridge=2.0, kernel="b"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[model]\nrigde = 1", "'model.rigde'. The nearest valid key is 'model.ridge'"),
        ("ridge = 1", "nearest valid key is 'model.ridge'"),
        ("seed = 1.5", "seed = 1.5"),
        ("[model]\nridge = nan", "model.ridge = nan"),
        ("seed = ", "not valid TOML"),
    ],
)
def test_mistakes_are_named(tmp_path, text, message):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(ValueError, match=message):
        load_config(tmp_path / "c.toml", Outer)
