"""The tutorial's commands, run as written, and the command line's manners."""

import io
import json
import os
import re
import shlex
import subprocess
import sys
import warnings
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from jax.experimental.compilation_cache import compilation_cache
from matplotlib.figure import Figure

import dcl_jax as dcl
from dcl_jax import plots
from dcl_jax.cli import cache, main

ROOT = Path(__file__).parents[2]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def run(command):
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err):
        code = main(shlex.split(command, comments=True))
    return code, out.getvalue(), err.getvalue()


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tutorial")
    with chdir(folder):
        for line in "".join(blocks("docs/tutorial.md", "sh")).splitlines():
            code, _, err = run(line.removeprefix("dcl-jax "))
            assert code == 0, (line, err)
    return folder


@pytest.fixture
def here(tutorial, monkeypatch):
    monkeypatch.chdir(tutorial)
    return tutorial


def test_the_tutorial_finds_the_mass(here):
    _, out, _ = run("identify model.npz rig/unknown.csv --json --strict")
    found = json.loads(out)
    assert found["lower"]["mass"] < 1.37 < found["upper"]["mass"] < found["lower"]["mass"] + 0.1
    predicted, measured = pd.read_csv("predicted.csv"), pd.read_csv("rig/unknown.csv")
    np.testing.assert_allclose(predicted, measured[["t", "x"]], atol=0.05)
    band = pd.read_csv("forecast.csv").merge(measured, on="t", suffixes=("", " measured"))
    assert len(band) == len(measured) - 100
    assert band["x measured"].between(band["x lower"], band["x upper"]).mean() > 0.9
    np.testing.assert_allclose(pd.read_csv("track.csv").mass[[199, 399]], [1.8, 1.2], atol=0.03)
    for name in ("validation.png", "estimate.png"):
        assert (here / name).read_bytes().startswith(b"\x89PNG")
    assert run("info model.npz")[1].startswith("mass is identified to about ±0.0")


def test_a_lower_level_narrows_the_interval(here):
    usual, narrow = (
        json.loads(run(f"identify model.npz rig/unknown.csv --json {level}")[1])
        for level in ("", "--level 0.8")
    )
    assert usual["lower"]["mass"] < narrow["lower"]["mass"] < narrow["params"]["mass"]
    assert narrow["level"] == 0.8


def test_a_column_gives_the_groups(here, tmp_path):
    for log in Path("rig/known").glob("*.csv"):
        for day, half in enumerate(np.array_split(pd.read_csv(log).index, 2)):
            pd.read_csv(log).loc[half].assign(day=day).to_csv(tmp_path / f"{day}{log.name}")
    options = "--state x --control u --param mass --time t --group day --predictors windows"
    code, out, err = run(f"fit {tmp_path} -o {tmp_path}/days.npz {options}")
    assert code == 0, err
    assert "in a new group" in out
    assert "of 2 groups left out" in out
    assert run(f"identify {tmp_path}/days.npz rig/unknown.csv")[0] == 0


def test_the_demos_logs_keep_their_columns(here):
    assert list(pd.read_csv("rig/known/mass_1.25.csv")) == ["t", "x", "v", "u", "mass"]


def test_the_tutorials_python_agrees(here):
    names = {}
    exec("".join(blocks("docs/tutorial.md", "python")), names)
    assert names["estimate"].params[0] == pytest.approx(1.37, abs=0.02)
    printed = json.loads(run("identify model.npz rig/unknown.csv --json")[1])
    assert printed["params"]["mass"] == names["estimate"].params[0]
    assert names["grid"].params[0] == pytest.approx(1.35)
    for found in names["refined"].params, names["pure"]:
        assert names["estimate"].lower < found < names["estimate"].upper


def test_the_readme_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(blocks("README.md", "python")[0], names)
    np.testing.assert_allclose(names["estimate"].params, [1, -1, 0], atol=1e-2)


def test_the_readmes_links_lead_somewhere():
    links = re.findall(r"\]\(([^)#]+)", (ROOT / "README.md").read_text())
    assert links and [link for link in links if not (ROOT / link).exists()] == []


def test_the_reference_names_everything_public():
    listed = (ROOT / "docs/reference/api.md").read_text().split()
    assert [name for name in dcl.__all__ if f"dcl_jax.{name}" not in listed] == ["systems"]
    page = (ROOT / "docs/reference/python.md").read_text()
    public = [*dcl.__all__, *dcl.systems.__all__, *plots.__all__]
    assert [name for name in public if not re.search(rf"`(\w+\.)?{name}\b", page)] == []


def test_demo_prints_only_json(here):
    code, out, err = run("demo rig --json")
    assert code == 0
    assert json.loads(out)["params"]["mass"] == pytest.approx(1.37, abs=0.02)
    assert "true mass is 1.37" in err


def test_several_logs_give_a_list_and_notes_go_to_stderr(here):
    pd.read_csv("rig/unknown.csv").drop(index=90).iloc[:, ::-1].to_csv(
        "gap.csv", sep=";", decimal=","
    )
    _, out, err = run("identify model.npz rig/unknown.csv gap.csv --json")
    whole, split = json.loads(out)
    assert split["runs"] == 2
    assert split["params"]["mass"] == pytest.approx(whole["params"]["mass"], abs=0.005)
    assert "1 gap(s)" in err


def test_predict_needs_only_the_first_states(here):
    plan = pd.read_csv("rig/unknown.csv")
    plan.loc[9:, "x"] = np.nan
    plan.to_csv("plan.csv", index=False)
    assert (
        run("predict model.npz plan.csv --param mass=1.37")[1] == Path("predicted.csv").read_text()
    )


def test_strict_reports_doubt_in_the_exit_code(here):
    pd.read_csv("rig/unknown.csv").assign(x=0, u=0).to_csv("rest.csv")
    code, out, _ = run("identify model.npz rest.csv --strict")
    assert code == 3
    assert "mass is not identifiable" in out


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("identify model.npz absent.csv", "does not exist"),
        ("identify rig/unknown.csv model.npz", "not a dcl-jax model"),
        ("identify model.npz slow.csv", "sampled every 0.2 s"),
        ("predict model.npz rig/unknown.csv", "--param mass=VALUE"),
        ("predict model.npz rig/unknown.csv --past", "leave at least one row"),
        ("track model.npz rig/unknown.csv -o rig/unknown.csv", "is also an input"),
        ("fit rig/known --state x,w --param mass -o m.npz", "no column 'w'"),
        ("fit rig/known --state x --param mass -o absent/m.npz", "folder does not exist"),
        ("demo .", "holds other files"),
    ],
)
def test_mistakes_get_one_message(here, command, message):
    pd.read_csv("rig/unknown.csv")[::2].to_csv("slow.csv")
    code, out, err = run(command)
    assert (code, out) == (1, "")
    assert message in err


def test_the_cache_is_private(tmp_path, monkeypatch):
    monkeypatch.setenv("DCL_JAX_CACHE", str(tmp_path / "cache"))
    assert cache.private_folder().stat().st_mode & 0o777 == 0o700
    (tmp_path / "cache").chmod(0o777)
    with pytest.warns(UserWarning, match="Others can write"):
        assert cache.private_folder() is None


def test_without_a_home_or_a_writable_folder_there_is_no_cache(tmp_path, monkeypatch, recwarn):
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "XDG_CACHE_HOME", "DCL_JAX_CACHE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("pwd.getpwuid", {}.__getitem__)
    assert cache.private_folder() is None
    monkeypatch.setenv("DCL_JAX_CACHE", "/dev/null/cache")
    assert cache.private_folder() is None
    assert not (recwarn.list or list(tmp_path.iterdir()))


def identify_with_cache(folder):
    command = [sys.executable, *shlex.split("-m dcl_jax identify model.npz rig/unknown.csv --json")]
    environment = os.environ | {"DCL_JAX_CACHE": str(folder), "PYTHONWARNINGS": "ignore"}
    del environment["TF_CPP_MIN_LOG_LEVEL"]  # Importing JAX has set it, which a shell has not.
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)["params"]["mass"]


def write_stale(path):
    path.touch()
    os.truncate(path, 2**30)  # A hole, which takes no room on the disk.


@pytest.mark.slow
def test_the_cache_heals_and_keeps_to_its_size(here, tmp_path):
    tmp_path.chmod(0o700)
    folder = tmp_path / "dcl-jax-programs"
    folder.mkdir(0o700)
    stale, foreign = folder / "jit_old-cache", tmp_path / "my-cache"
    write_stale(stale)
    write_stale(foreign)
    (folder / "jit_old-atime").write_bytes(bytes(8))
    mass = identify_with_cache(tmp_path)
    assert mass == pytest.approx(1.37, abs=0.02)
    assert not stale.exists()

    cut = max(folder.glob("*-cache"), key=lambda path: path.stat().st_size)
    size = cut.stat().st_size
    os.truncate(cut, size // 2)
    assert identify_with_cache(tmp_path) == mass
    assert cut.stat().st_size > 0.9 * size
    assert foreign.exists()


def test_an_entry_without_its_time_of_use_does_not_stop_the_cache(tmp_path, monkeypatch):
    """A command leaves one if it is killed between writing the two files."""
    monkeypatch.setenv("DCL_JAX_CACHE", str(tmp_path / "cache"))
    orphan = cache.private_folder() / "jit_killed-cache"
    orphan.touch()
    settings = {name: value for name, value in jax.config.values.items() if "_cache_" in name}
    try:
        with warnings.catch_warnings():
            cache.enable_cache()
            compilation_cache.reset_cache()
            for function in (lambda x: x + 1), (lambda x: x + 2):
                jax.jit(function)(0)
    finally:
        for name, value in settings.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()
    assert not orphan.exists() and list(orphan.parent.glob("*-cache"))


def test_names_are_not_parsed_as_tex(small_data, small_query):
    names = dcl.Columns([r"$\bad{$", "b"], ["u", "v"], ["$^^$", "q"])
    model = dcl.fit_dcldmd(small_data, dcl.ExponentialDot(6.0), 1e-7, columns=names)
    figure = plots.plot_sensitivity(model, small_query, small_query.params)
    figure.savefig(io.BytesIO())
    assert figure.axes[0].get_title() == r"∂ $\bad{$ / ∂ $^^$"


def test_a_plot_is_drawn_in_the_callers_axes(small_model, small_query):
    asked, figure = (small_model, small_query, small_query.params), Figure()
    grid = figure.subplots(2, 2)
    assert plots.plot_sensitivity(*asked, ax=grid) is figure
    assert len(figure.axes) == 4 and all(axes.lines for axes in grid.flat)
    assert len(plots.plot_sensitivity(*asked, ax=Figure().subfigures(1, 2)[0]).axes) == 4
    with pytest.raises(ValueError, match=r"4 panel.*holds 1"):
        plots.plot_sensitivity(*asked, ax=grid[0, 0])


def test_a_workbook_in_ms_and_a_sparse_log_identify_as_the_csv_does(here):
    log = pd.read_csv("rig/unknown.csv")
    log.assign(t=np.round(1000 * log.t)).to_excel("ms.xlsx", index=False)
    changes = log[log.index % 5 == 0].assign(t=lambda rows: rows.t + 0.003)
    pd.concat([log[["t", "x"]], changes[["t", "u"]]]).sort_values("t").to_csv("sparse.csv")
    clean, book, sparse = (
        json.loads(run(f"identify model.npz {name} --json --strict")[1])["params"]["mass"]
        for name in ("rig/unknown.csv", "ms.xlsx --time-unit ms", "sparse.csv")
    )
    assert [book, sparse] == pytest.approx([clean, clean], abs=1e-6)


@pytest.mark.parametrize(
    ("command", "victim"),
    [
        ("fit --state x --param mass -o kept.txt kept.csv", "kept.txt"),
        ("fit rig/known --state x --param mass -o new.npz --plot kept.png", "kept.png"),
        ("identify model.npz rig/unknown.csv kept.csv --plot kept.png", "kept-2.png"),
        ("track model.npz rig/unknown.csv -o kept.csv", "kept.csv"),
        ("predict model.npz rig/unknown.csv --param mass=1.2 -o kept.csv", "kept.csv"),
        ("info rig/unknown.csv --plot kept.png", "kept.png"),
    ],
)
def test_no_output_replaces_a_file_of_another_kind(here, command, victim):
    content = Path("rig/unknown.csv").read_bytes()
    for name in ("kept.csv", victim):
        Path(name).write_bytes(content)
    code, _, err = run(command)
    assert (code, Path(victim).read_bytes()) == (1, content)
    assert f"{victim} exists and is not" in err


def test_an_output_replaces_an_earlier_one(here):
    for mass in 1.2, 1.3:
        assert run(f"predict model.npz rig/unknown.csv --param mass={mass} -o twice.csv")[0] == 0
        assert run("info rig/unknown.csv --plot twice.svg")[0] == 0


@pytest.mark.parametrize("command", ["track", "predict --param mass=1.2"])
def test_a_log_with_the_columns_of_an_output_is_replaced_only_by_force(here, tmp_path, command):
    log = tmp_path / "measured.csv"
    log.write_text("t,x\n0,1\n")
    command = f"{command} model.npz rig/unknown.csv -o {log}"
    code, _, err = run(command)
    assert (code, log.read_text()) == (1, "t,x\n0,1\n") and "--force" in err
    assert run(f"{command} --force")[0] == run(command)[0] == 0
    log.write_text(edited := log.read_text() + "61,0\n")
    assert (run(command)[0], log.read_text()) == (1, edited)


def test_a_picture_from_elsewhere_and_an_input_are_safe(here):
    Figure().savefig("photo.png")
    assert "photo.png exists and is not" in run("info rig/unknown.csv --plot photo.png")[2]
    assert "also an input" in run("track model.npz rig/unknown.csv -o rig/unknown.csv --force")[2]


def test_the_demo_keeps_a_log_that_the_user_put_in_its_place(tmp_path):
    assert run(f"demo {tmp_path} --logs-only")[0] == run(f"demo {tmp_path} --logs-only")[0] == 0
    (tmp_path / "unknown.csv").write_text("mine")
    assert run(f"demo {tmp_path} --logs-only")[0] == 1
    assert (tmp_path / "unknown.csv").read_text() == "mine"


def test_the_report_lists_the_labels_that_were_read(here):
    assert "Labels read for mass: 1 (2 runs), 1.25 (2 runs), 1.5 (" in run("info model.npz")[1]
    assert json.loads(run("info model.npz --json")[1])["labels"]["mass"]["1.75"] == 2


def test_info_shows_what_is_read_from_a_log(here):
    log = pd.read_csv("rig/unknown.csv").drop(index=range(90, 100))
    log.assign(t=np.round(1000 * log.t)).rename(columns={"t": "Time (ms)"}).to_csv(
        "seen.csv", index=False
    )
    seen = json.loads(run("info seen.csv --json")[1])
    assert (seen["time_unit"], seen["step"], seen["gaps"]) == ("ms", 0.1, 1)
    np.testing.assert_allclose(seen["runs"], [[0, 8.9], [10, 60]])
    assert seen["columns"][1]["range"] == [log.x.min(), log.x.max()]
    assert "Step: 0.1 s (10 Hz). Gaps: 1." in run("info seen.csv")[1]


def test_info_gives_each_channel_its_own_rate(here):
    log = pd.read_csv("rig/unknown.csv")
    slow = log[["t", "u"]][::4].assign(t=log.t + 0.003)
    pd.concat([log[["t", "x"]], slow]).sort_values("t").to_csv("mixed.csv", index=False)
    seen = json.loads(run("info mixed.csv --json")[1])
    assert (seen["step"], seen["gaps"]) == (0.1, 0)
    assert [each["step"] for each in seen["columns"][1:]] == pytest.approx([0.1, 0.4])
    assert "Runs: 1 (0 to 60 s)" in run("info mixed.csv")[1]
    assert "uneven" not in " ".join(seen["remarks"])


@pytest.mark.parametrize("spelling", ["'x, mm'", "'x\\, mm'", "'\"x, mm\"'", "@2"])
def test_names_with_commas_and_parameters_in_file_names(here, monkeypatch, spelling):
    Path("named").mkdir(exist_ok=True)
    log = pd.read_csv("rig/unknown.csv").rename(columns={"x": "x, mm"})
    log.to_csv("named/run_1.5kg_03.csv", index=False)

    def look_instead_of_fitting(source, *_, **__):
        (found,) = source.recordings()
        np.testing.assert_array_equal(found.states, log[["x, mm", "u"]])
        raise ValueError(f"The mass is {found.params}")

    monkeypatch.setattr(dcl, "fit", look_instead_of_fitting)
    options = "--param mass --param-pattern run_{mass}kg_* -o unused.npz"
    assert "The mass is [1.5]" in run(f"fit named --state {spelling},u {options}")[2]


def test_ctrl_c_during_start_up_is_quiet():
    """The signal comes just as JAX is imported, which takes most of the start."""
    program = """
import signal, sys
sys.addaudithook(
    lambda event, args: event == "import" and args[0] == "jax"
    and signal.raise_signal(signal.SIGINT)
)
signal.signal(signal.SIGINT, signal.default_int_handler)
from dcl_jax.cli import run
run()
"""
    done = subprocess.run([sys.executable, "-c", program, "demo"], capture_output=True)
    assert (done.returncode, done.stderr) == (130, b"")
