import json
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dcl_jax as dcl
from dcl_jax.storage import model_file

FILES = Path(__file__).parents[1] / "files"
WEIGHTS = "default.weights"


def assert_same(loaded, model):
    assert jax.tree.structure(loaded) == jax.tree.structure(model)
    jax.tree.map(np.testing.assert_array_equal, loaded, model)


@pytest.fixture
def saved(small_model, tmp_path):
    dcl.save(small_model, tmp_path / "model")
    return tmp_path / "model"


def rewrite(path, **changes):
    with np.load(path) as file:
        arrays = dict(file) | changes
    with path.open("wb") as file:
        np.savez(file, **arrays)


def test_algorithm_1_comes_back_whole(saved, small_model):
    assert_same(dcl.load(saved), small_model)


def test_a_new_process_predicts_the_same_bits(pendulum_model, tmp_path):
    dcl.save(pendulum_model, tmp_path / "m.npz")
    assert_same(dcl.load(tmp_path / "m.npz"), pendulum_model)
    program = """import jax; jax.config.update("jax_enable_x64", True)
import dcl_jax as dcl
print(float(dcl.load("m.npz")([0.3, 0.2, 1.0], 0.5, [1.0, 0.4])[0]).hex())"""
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    assert float.fromhex(printed) == pendulum_model([0.3, 0.2, 1.0], 0.5, [1.0, 0.4])[0]


def test_a_file_names_the_release_that_wrote_it(saved):
    release = tomllib.loads((FILES.parents[1] / "pyproject.toml").read_text())["project"]["version"]
    assert json.loads(np.load(saved)["metadata"].tobytes())["written_by"] == release


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("log.csv", lambda path: path.write_text("t,x\n0,1\n")),
        ("log.npz", lambda path: np.savez(path, x=np.ones(3), metadata=np.ones(3))),
    ],
)
def test_save_replaces_only_a_model_unless_it_is_asked(small_model, tmp_path, name, write):
    write(path := tmp_path / name)
    before = path.read_bytes()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        dcl.save(small_model, path)
    assert path.read_bytes() == before
    dcl.save(small_model, path, overwrite=True)
    dcl.save(small_model, path)
    assert_same(dcl.load(path), small_model)


def test_an_ensemble_comes_back_whole(spring_model, tmp_path):
    dcl.save(spring_model, tmp_path / "m.npz")
    assert_same(dcl.load(tmp_path / "m.npz"), spring_model)


@pytest.mark.parametrize(
    "changes",
    [
        {"seat1_weights": np.ones((3, 8, 4, 1))},
        {"seat1_exponents": np.full((3, 1), 9)},
        {"seat2_mixing": np.eye(2)},
        {"trial_errors": np.zeros((1, 6, 1))},
        {"trial_truths": np.full((6, 1), np.inf)},
    ],
)
def test_a_damaged_ensemble_is_refused(tmp_path, changes):
    rewrite(Path(shutil.copy(FILES / "version_2.npz", tmp_path)), **changes)
    with pytest.raises(ValueError, match="is a damaged dcl-jax model"):
        dcl.load(tmp_path / "version_2.npz")


@pytest.mark.parametrize(
    "name",
    ["param_upper", "param_variance", "seat3_noise", "seat3_covariance", "trial_variances"],
)
def test_impossible_values_are_refused(tmp_path, name):
    path = Path(shutil.copy(FILES / "version_2.npz", tmp_path))
    rewrite(path, **{name: -1 - np.abs(np.load(path)[name])})
    with pytest.raises(ValueError, match=r"version_2\.npz is a damaged"):
        dcl.load(path)


@pytest.mark.parametrize("role", ["kernel", "physics"])
def test_a_users_function_must_be_passed_again(small_data, tmp_path, role):
    if role == "kernel":
        right, wrong = (lambda x, y: (1 + x @ y) ** 2), (lambda x, y: (1 + x @ y) ** 3)
        model = dcl.fit_dcldmd(small_data, right)
    else:
        right, wrong = (lambda z, u, params: jnp.sin(z)), (lambda z, u, params: z)
        model = dcl.fit(small_data, physics=right, rank=20)
    dcl.save(model, tmp_path / "m.npz")
    assert_same(dcl.load(tmp_path / "m.npz", **{role: right}), model)
    with pytest.raises(ValueError, match=f"{role}=..."):
        dcl.load(tmp_path / "m.npz")
    with pytest.raises(ValueError, match="is not the one"):
        dcl.load(tmp_path / "m.npz", **{role: wrong})


def test_an_interrupted_save_leaves_the_earlier_file(saved, small_model, monkeypatch):
    def interrupt(file, **arrays):
        file.write(b"half")
        raise KeyboardInterrupt

    before = saved.read_bytes()
    monkeypatch.setattr(np, "savez", interrupt)
    with pytest.raises(KeyboardInterrupt):
        dcl.save(small_model, saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def as_metadata(**fields):
    return np.frombuffer(json.dumps(fields).encode(), np.uint8)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-900]), "truncated"),
        (
            lambda path: path.write_bytes(path.read_bytes().replace(b"\x3f", b"\x40", 200)),
            "damaged",
        ),
        (lambda path: path.write_text("t,x\n"), "not a dcl-jax model"),
        (lambda path: rewrite(path, metadata=np.ones(3)), "not a dcl-jax model"),
        (
            lambda path: rewrite(path, metadata=as_metadata(format="dcl-jax model", version=99)),
            "Upgrade",
        ),
        (lambda path: rewrite(path, weights=np.ones(3)), "weights is no part"),
        (lambda path: rewrite(path, param_lower=np.full(2, 9.0)), "damaged"),
        (lambda path: rewrite(path, **{WEIGHTS: np.ones((3, 2))}), "wrong shape"),
        (lambda path: rewrite(path, **{WEIGHTS: np.full((400, 2), np.nan)}), "not finite"),
        (lambda path: rewrite(path, **{WEIGHTS: np.array([None])}), "pickled"),
    ],
)
def test_bad_files_are_refused(saved, damage, message):
    damage(saved)
    with pytest.raises(ValueError, match=message):
        dcl.load(saved)


def test_the_size_limit_holds(saved, monkeypatch):
    monkeypatch.setattr(model_file, "SIZE_LIMIT", 1000)
    with pytest.raises(ValueError, match="at most 1 GiB"):
        dcl.load(saved)
