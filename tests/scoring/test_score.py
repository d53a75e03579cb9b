"""Scoring a model on labelled runs, its provenance, and the report that is handed on."""

import hashlib
import json
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from plants import KNOWN_MASSES, spring_runs

import dcl_jax as dcl
from dcl_jax.cli import main

MARKUP = "m <b>&$x$ [kg]"


def assert_is_identify(model, runs):
    table = dcl.score(model, runs).table
    found = [dcl.identify(model, run) for run in runs]
    truths, p = np.concatenate([run.params for run in runs]), len(model.columns.params)
    for column, field in ("estimate", "params"), ("lower", "lower"), ("upper", "upper"):
        np.testing.assert_array_equal(table[column], np.hstack([getattr(e, field) for e in found]))
    np.testing.assert_array_equal(table.truth, truths)
    np.testing.assert_array_equal(table.error, table.estimate - truths)
    assert table.covered.tolist() == ((table.lower <= truths) & (truths <= table.upper)).tolist()
    assert table.codes.tolist() == [each.codes for each in found for _ in range(p)]
    assert table.parameter.tolist() == list(model.columns.params) * len(runs)


def test_score_is_identify_run_by_run(spring_model):
    assert_is_identify(spring_model, spring_runs([1.2, 1.7, 2.6], seed=7))


def test_score_is_identify_with_several_parameters(duffing_model, duffing_queries):
    assert_is_identify(duffing_model, duffing_queries[:3])


def test_the_summary_and_the_files_follow_from_the_table(spring_model, tmp_path):
    score = dcl.score(spring_model, spring_runs([1.2, 1.4, 1.7], seed=7))
    errors, (summary,) = score.table.error.to_numpy(), score.summary.itertuples()
    expected = np.median(abs(errors)), abs(errors).max(), errors.mean(), score.table.covered.mean()
    assert summary[2:6] == pytest.approx(expected)
    assert not score.notes
    score.to_csv(tmp_path / "score.csv")
    score.to_json(tmp_path / "score.json")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "score.csv").error, errors)
    assert json.loads((tmp_path / "score.json").read_text())["table"][1]["error"] == errors[1]
    (tmp_path / "log.csv").write_text("t,x\n")
    with pytest.raises(FileExistsError):
        score.to_csv(tmp_path / "log.csv")


def test_a_known_run_is_noticed_however_it_was_cut(spring_model):
    known, (new,) = spring_runs(KNOWN_MASSES), spring_runs([1.3], seed=7)
    part = dcl.Trajectory(known[3].states[50:], known[3].controls[50:], known[3].params)
    score = dcl.score(spring_model, [known[0], new, part])
    assert score.table.known.tolist() == [True, False, True]
    assert "2 of 3 runs were among the known" in str(score)


def test_a_run_outside_the_trained_range_is_noted(spring_model):
    assert "1 of 2 runs lie outside" in str(
        dcl.score(spring_model, spring_runs([1.2, 2.6], seed=7))
    )


def test_a_run_without_its_truth_is_refused(spring_model):
    (run,) = spring_runs([1.3])
    with pytest.raises(ValueError, match=r"runs\[0\] does not hold the true mass"):
        dcl.score(spring_model, [dcl.Trajectory(run.states, run.controls)])


def write_logs(folder, masses, seed):
    """The sensor's zero follows the label, which is all that tells the runs apart."""
    folder.mkdir()
    rng = np.random.default_rng(seed)
    for at, mass in enumerate(masses):
        table = {
            "t": np.arange(200) / 100,
            "x": rng.normal(mass, 0.2, 200),
            "y": rng.normal(size=200),
        }
        pd.DataFrame(table | {MARKUP: mass}).to_csv(folder / f"<i>{at}.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bench")
    known = write_logs(folder / "known", np.repeat([1.0, 2.0, 3.0, 4.0, 5.0], 3), 0)
    write_logs(folder / "checks", [1.5, 2.5, 4.5], 1)
    roles = ["--state", "x,y", "--param", MARKUP, "--time", "t", "--predictors", "summaries"]
    outputs = ["-o", folder / "model.npz", "--report", folder / "fit.html"]
    assert main(list(map(str, ["fit", known, *roles, "--no-screen", "--stop", 1.5, *outputs]))) == 0
    return folder


def test_a_model_file_records_its_sources_and_no_absolute_path(bench):
    record = dcl.load(bench / "model.npz").provenance
    files = sorted((bench / "known").iterdir())
    expected = {each.name: hashlib.sha256(each.read_bytes()).hexdigest() for each in files}
    assert {each.name: each.sha256 for each in record.sources} == expected
    assert re.fullmatch(r"\d{4}-\d\d-\d\d", record.date)
    assert record.settings.items() >= {"predictors": ["summaries"], "stop": 1.5}.items()
    assert bench.name.encode() not in np.load(bench / "model.npz")["metadata"].tobytes()


def test_the_report_names_what_the_summaries_lean_on(bench):
    report = dcl.load(bench / "model.npz").report
    assert "lean most on the mean of x" in str(report)
    assert report.leanings[MARKUP]["the mean of x"] > 0.7
    assert "member of the ensemble" in report.verbose()


def test_the_printed_report_leaves_out_a_model_without_weight(spring_model):
    text, verbose = str(spring_model.report), spring_model.report.verbose()
    assert re.search(r"100% +the state-space model", text)
    assert not re.search("ridge|rank|typical change", text)
    assert all(word in verbose for word in ("ridge", "rank", "typical change"))


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_stands_alone_and_keeps_names_as_text(bench):
    outputs = ["-o", bench / "score.csv", "--report", bench / "score.html"]
    assert main(list(map(str, ["score", bench / "model.npz", bench / "checks", *outputs]))) == 0
    page, table = Page(bench / "score.html"), pd.read_csv(bench / "score.csv")
    assert table.truth.tolist() == [1.5, 2.5, 4.5]
    assert table.error.abs().max() < 0.2
    assert page.tags.isdisjoint({"b", "i", "script", "link"})
    assert [link[:5] for link in page.links] == ["data:"] * 2
    assert all(part in page.text for part in (MARKUP, "<i>2.csv", "Labels read", "SHA-256"))
    assert "Scored runs" not in Page(bench / "fit.html").text


def test_identify_prints_one_table_and_keeps_to_its_bounds(bench, capsys):
    options = ["--bounds", "2:4", "-o", bench / "found.csv"]
    assert main(list(map(str, ["identify", bench / "model.npz", bench / "checks", *options]))) == 0
    assert capsys.readouterr().out.count("95% interval") == 1
    table = pd.read_csv(bench / "found.csv")
    np.testing.assert_allclose(table.estimate, [2, 2.5, 4], atol=0.2)
    assert (table.lower.min(), table.upper.max()) == (2, 4)


def test_a_log_with_a_dead_sensor_is_scored_as_it_is_identified(bench, tmp_path):
    model = dcl.load(bench / "model.npz")
    pd.read_csv(bench / "checks/<i>1.csv").assign(y=np.nan).to_csv(tmp_path / "dead.csv")
    with pytest.warns(UserWarning, match="blank"):
        (row,) = dcl.score(model, dcl.LogFiles(tmp_path, model.columns)).table.itertuples()
        estimate = dcl.identify(model, dcl.read_logs(tmp_path, model.columns, query=True))
    assert (row.truth, row.estimate, row.codes) == (2.5, estimate.params[0], estimate.codes)


def test_a_run_of_short_scraps_is_skipped_with_a_note(spring_model):
    whole, other = spring_runs([1.2, 1.7], seed=7)
    states = np.where(np.arange(len(other.states))[:, None] % 2, other.states, np.nan)
    score = dcl.score(spring_model, [whole, dcl.Trajectory(states, other.controls, other.params)])
    assert score.table.truth.tolist() == [1.2]
    assert "could not be scored" in score.notes[0]


def test_bounds_with_a_stray_end_are_refused(bench, capsys):
    with pytest.raises(SystemExit):
        main(["identify", str(bench / "model.npz"), "log.csv", "--bounds", "mass=1:2,k=3"])
    assert "mass=1:2" in capsys.readouterr().err
