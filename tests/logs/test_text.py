"""Text logs as instruments write them: headers, widths, messages, limits and folders."""

import csv
import gzip
import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from logbook import LINES, LOG, ROWS, TEXT, assert_reads_as_the_log, read, written

import dcl_jax as dcl

BLANKS = [line.replace(",", "  ") for line in LINES]
STAMPED = [f"10:15:00.{10 * at:03} -> {line}" for at, line in enumerate(LINES)]
WIDE = ",".join(f"/robot/arm/controller/state/feedback/positions[{at}]" for at in range(3000))

READABLE = {
    "unit between blanks": ["t [s]  x  u", *BLANKS],
    "all units between blanks": ["t (s) x (m) u (N m)", *BLANKS],
    "two-word name": ["t  air temp  x  u", *(line.replace("  ", "  7  ", 1) for line in BLANKS)],
    "comments left off": ["t,x,u,Comment", *LINES],
    "comments now and then": ["t,x,u,why", *LINES[:9], LINES[9] + ",hit", *LINES[10:]],
    "comment over two lines": ["t,x,u,note", LINES[0] + ',"a,\nb"', *(f"{r}," for r in LINES[1:])],
    "inch mark": ["t,x,u,size", *(f'{line},5"' for line in LINES)],
    "unit of a pure number": ["t,x,u", "s,m,1", *LINES],
    "logger's four header rows": [
        '"TOA5","rig"',
        '"t","x","u"',
        '"s","m","V"',
        '"","Smp","Smp"',
        *LINES,
    ],
    "monitor's stamps": ["10:15:00.000 -> t,x,u", *STAMPED],
    "labelled": [f"t:{t},x:{x},u:{u}" for t, x, u in LOG.to_numpy()],
    "labelled, with units": [
        "booting",
        *(f"t = {t} s  x = {x} m  u = {u}" for t, x, u in LOG.to_numpy()),
    ],
    "labelled, one to a line": [f">{n}:{row[n]}" for _, row in LOG.iterrows() for n in LOG],
    "terminal's banner": [
        "=~=~= PuTTY log 2024.01.31 10:00:00 =~=~=",
        "\x00\x7f boot",
        "t,x,u",
        *LINES,
    ],
    "repeated header": [
        "rig 4",
        "t,x,u",
        "s,m,N",
        *LINES[:9],
        "rig 4",
        "t,x,u",
        "s,m,N",
        *LINES[9:],
    ],
    "joined files": "\ufeff" + "\n".join(["t,x,u", *LINES[:9], "\ufefft,x,u", *LINES[9:]]),
    "long preamble": [*(f"setting {at}: on" for at in range(900)), "t,x,u", *LINES],
    "header over 128 kB": [f"t,x,u,{WIDE}", *(line + ",0" * 3000 for line in LINES)],
    "many empty cells": ["t,x,u", *LINES[:5], LINES[5] + "," * 6000, *LINES[6:]],
    "footer of words": ["t,x,u", *LINES, "End of log"],
    "gzip": gzip.compress(TEXT.encode("utf-16")),
}


@pytest.mark.parametrize("name", READABLE)
def test_ordinary_forms_are_read(tmp_path, name):
    assert_reads_as_the_log(written(tmp_path, READABLE[name]))


REFUSED = {
    "header has 5 cells.*rows, which have 4": ["t,cov[0,0],x,u", *(f"{r},1" for r in LINES)],
    "header has 5 cells, and is wider": ["t air temp x u", *(f"{r} 1" for r in BLANKS)],
    "header has 6 cells": ["t,cov[0,0],x,u,comment", *(f"{r},1," for r in LINES)],
    "line 7: .* the row is short": [
        "t,x,u,note",
        *(f"{r}," for r in LINES[:5]),
        "0.05,10.5,",
        *(f"{r}," for r in LINES[6:]),
    ],
    "line 8: .* the row is short": ["t,x,u,note", *LINES[:6], "0.06,11", *LINES[7:]],
    "line 9: .* the row is short": [
        "t,x,u,n",
        '0,1,1,"a\nb"',
        *(f"{r},c" for r in LINES[1:6]),
        "1,2,c",
        "1,2,3,c",
    ],
    "line 5: there are more cells": ["t,x,u", *LINES[:3], ",".join(LINES * 60), *LINES[4:]],
    "line 5: a quote is left open": [
        "t,x,u,n",
        *(f"{r},{chr(34) * (k in (3, 8))}a" for k, r in enumerate(LINES)),
    ],
    "line 4: a quote is left open": ["t,x,u", *LINES[:2], '0.02,"1,2', *LINES[3:]],
    "no header row.*by position": LINES,
    "columns 2 and 3 are both named.*@2": ["t,x,x,u", *(f"{r},1" for r in LINES)],
    "line 11: another header": ["t,x,u", *LINES[:9], "t,v,x,u", *(f"{r},1" for r in LINES[9:12])],
    "line 11, column 'x': 'u' is not": ["t,x,u", *LINES[:9], "t,u,x", *LINES[9:]],
    "line 2, column 'x': 'err' is not": ["t,x,u", "0.0,err,10", *LINES[1:]],
    "holds no table": ["Logs of the cart rig.", "One file for each of 5 masses."],
    "line 1: .*limit is 20,000": ["t,x,u" + ",a" * 20_000, *LINES],
    "line 3: .*limit is 20,000": ["t,x,u", LINES[0], "1," * 20_001, *LINES],
    "truncated or damaged": gzip.compress(TEXT.encode())[:-20],
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_would_be_misread_is_refused(tmp_path, message):
    with pytest.raises(ValueError, match=message):
        read(written(tmp_path, REFUSED[message]))


def test_a_row_of_data_is_no_header_but_counted_columns_are(tmp_path):
    rows = [f"{10 * at},{at + 1},{100 + at},{(at + 2) % 5}" for at in range(20)]
    with pytest.raises(ValueError, match="no header row"):
        read(written(tmp_path, rows), "1", "2", None)
    assert_reads_as_the_log(
        written(tmp_path, ["0,1,2", *LINES]), states="1", controls="2", time="0"
    )


@pytest.mark.parametrize(
    ("lines", "first"),
    [
        (LINES, 1),
        (["5.5", *BLANKS], 1),
        ([line.replace(",", ";").replace(".", ",") for line in LINES], 1),
        (['"Channel","CH 1","CH 2"', '"Time (s)","Volts","Volts"', *LINES], 1),
        (["time of day,x, mm,u", *LINES], 1),
        (
            [
                f"{side},,{r},"
                for side, r in zip(["Length,30", "Source,CH1", *[","] * 28], LINES, strict=True)
            ],
            4,
        ),
    ],
)
def test_columns_by_position(tmp_path, lines, first):
    time, states, controls = (f"@{first + at}" for at in range(3))
    assert_reads_as_the_log(written(tmp_path, lines), states=states, controls=controls, time=time)


def test_messages_are_skipped_and_split_a_run_that_has_no_times(tmp_path):
    path = written(tmp_path, ["t,x,u", *LINES[:9], "Watchdog reset", *LINES[9:]])
    assert_reads_as_the_log(path, note="1 line(s) of text skipped, from line 11")
    assert [len(run.states) for run in read(path, time=None)[0]] == [9, ROWS - 9]


def test_a_monitors_stamps_are_a_column(tmp_path):
    path = written(tmp_path, ["10:14:59.000 -> t,x,u", *STAMPED])
    assert_reads_as_the_log(path, time="received")


@pytest.mark.parametrize(
    "mark", ["+9.90000000E+37", "-9.9e37", "3.4028235e38", "-9999", "1e30", "-1.#IND", "OVLD"]
)
def test_overloads_are_missing(tmp_path, mark):
    runs, said = read(written(tmp_path, ["t,x,u", *LINES[:9], f"0.09,{mark},1", *LINES[10:]]))
    np.testing.assert_array_equal(np.vstack([run.states for run in runs])[:, 0], LOG.x.drop(9))
    assert "1 row(s) with a missing" in said


def test_a_lost_sample_is_found_among_readings_of_its_size():
    pressure = 1013 + LOG.x
    runs, said = read(LOG.assign(x=pressure.mask(LOG.index == 9, -999)))
    np.testing.assert_array_equal(np.vstack([run.states for run in runs])[:, 0], pressure.drop(9))
    assert "1 row(s) with a missing" in said


def test_a_switch_between_opposite_limits_is_no_lost_sample():
    (run,), said = read(LOG.assign(u=np.resize([999.0, -999.0], ROWS)))
    assert (len(run.states), said) == (ROWS, "")


def test_tables_that_numpy_appended_are_separate_runs(tmp_path):
    with (tmp_path / "log.csv").open("w") as file:
        for part in LOG[:9], LOG[9:]:
            np.savetxt(file, part, delimiter=",", header="t,x,u")
    runs, _ = read(tmp_path / "log.csv", time=None)
    assert [len(run.states) for run in runs] == [9, ROWS - 9]


def test_a_capture_that_may_begin_within_a_cycle_says_so(tmp_path):
    lines = READABLE["labelled, one to a line"]
    assert "begin with 'u'" in read(written(tmp_path, lines[2:]))[1]
    assert read(written(tmp_path, lines))[1] == ""


def test_a_value_among_its_like_is_no_overload():
    (run,), said = read(LOG.assign(x=-9990.0 - np.arange(ROWS)))
    assert (len(run.states), said) == (ROWS, "")


@pytest.mark.parametrize("words", [("False", "True"), ("OFF", "on"), ("low", "HIGH")])
def test_switches_are_numbers_even_above_a_cut_line(tmp_path, words):
    rows = [f"{t},{words[at % 2]},{x}" for at, (t, x, _) in enumerate(LOG.to_numpy())]
    (run,), said = read(written(tmp_path, "\n".join(["t,u,x", *rows, "0.3"])))
    np.testing.assert_array_equal(run.controls[:, 0], np.arange(ROWS - 1) % 2)
    assert "1 row(s) with a missing" in said


@pytest.mark.parametrize(
    ("labels", "page"), [("äöü", "cp1252"), ("абв", "cp1251"), ("アヂイ", "cp932")]
)
def test_labels_in_a_code_page_stay_apart(tmp_path, labels, page):
    log = pd.concat([LOG.assign(id=f"run {label}") for label in labels]).sort_values(
        "t", kind="stable"
    )
    path = written(tmp_path, log.to_csv(index=False).encode(page))
    assert_reads_as_the_log(path, copies=3, run="id")


def test_limits_are_met_in_little_memory(tmp_path):
    endless = written(tmp_path, gzip.compress(b"t,x,u\n" + b"1," * 2**25, 1), "endless.gz")
    run_on = written(tmp_path, ["t,x,u", *LINES * 700, "1," * 6000, *LINES * 700])
    for path, message in (endless, "line 2: .*limit of 4 MB"), (run_on, "line 21002"):
        tracemalloc.start()
        with pytest.raises(ValueError, match=message):
            read(path)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 2**25


def test_a_folder_is_read_whole_and_says_what_it_skips(tmp_path):
    for name in ("a.csv", "b.dat", "c.LOG", "d.bin", "a.dat"):
        written(tmp_path, TEXT, name)
    written(tmp_path, "Logs of the rig.\nt, x and u are in SI units.\n", "README.txt")
    written(tmp_path, "started\nstopped\n", "daq.log")
    assert_reads_as_the_log(tmp_path, copies=3, note="skipped a.dat (taken for a copy")
    said = read(tmp_path)[1]
    assert "d.bin (an unknown" in said
    assert "daq.log (it holds no table)" in said
    written(tmp_path, TEXT.replace("u", "v"), "e.dat")
    with pytest.raises(ValueError, match=r"e\.dat has no column 'u'"):
        read(tmp_path)


def test_logs_in_other_units_are_named(tmp_path):
    for unit in ("m", "mm"):
        written(tmp_path, ["t,x,u", f"s,{unit},N", *LINES], f"{unit}.csv")
    assert "'x' is in mm, but in" in read(tmp_path)[1]


@pytest.mark.parametrize(
    ("path", "pattern", "expected"),
    [
        ("run_1.5kg_03.csv", "run_{m}kg_*", 1.5),
        ("run-12,5KG-03.csv", "{m}kg", 12.5),
        ("2kg/run_1p25kg.csv", "*_{m}kg", 1.25),
        ("T-10/03.csv", "T{m}/", -10),
        ("at_-1e-3.csv", "{m}.csv", -0.001),
        ("m_2.csv", "m_{m}", 2),
    ],
)
def test_parameters_from_names(tmp_path, path, pattern, expected):
    (tmp_path / path).parent.mkdir(exist_ok=True)
    written(tmp_path, LOG.assign(k=7).to_csv(), path)
    (run,) = dcl.read_logs(tmp_path, dcl.Columns("x", "u", ["k", "m"]), param_pattern=pattern)
    assert run.params.tolist() == [7, expected]


@pytest.mark.parametrize(
    ("pattern", "message"), [("_{m}", "several ways"), ("{m}lb", "does not fit"), ("{k}", "braces")]
)
def test_patterns_that_do_not_settle_it(tmp_path, pattern, message):
    with pytest.raises(ValueError, match=message):
        dcl.read_logs(
            written(tmp_path, TEXT, "r_1_2.csv"), dcl.Columns("x", "u", "m"), param_pattern=pattern
        )


@settings(max_examples=150)
@given(st.randoms(use_true_random=False), st.integers(0, 2**32))
def test_random_tables_in_random_spellings(tmp_path_factory, choose, seed):
    rng, rows = np.random.default_rng(seed), choose.randint(3, 40)
    separator = choose.choice(",;\t| ")
    pool = ["x", "Höhe", "v_1", "a/b", "Fz[N]"] + ["left wheel", "x, mm", 'say "a"'] * (
        separator != " "
    )
    names = choose.sample(pool, choose.randint(1, 4))
    unit, tick = choose.choice([("s", 1), ("ms", 1e3), ("us", 1e6)])
    time, has_units = choose.choice([(f"time_{unit}", False), (f"t[{unit}]", False), ("t", True)])
    values = rng.normal(size=(rows, len(names))) * 10.0 ** rng.integers(-6, 7, len(names))
    form, mark = choose.choice(["{!r}", "{:.17e}", "{:+.17G}"]), choose.choice(".,")
    table = {time: tick * (5 + np.arange(rows) / 8)} | dict(zip(names, values.T, strict=True))
    cells = {n: [form.format(v).replace(".", mark) for v in c.tolist()] for n, c in table.items()}
    if choose.random() < 0.3:
        cells["remark"] = choose.choices(
            ["ok", "bad"] + ["", "a, b; c"] * (separator != " "), k=rows
        )
    order, case = choose.sample(list(cells), len(cells)), choose.choice([str, str.upper])
    lines = [[case(name) for name in order]]
    lines += [[unit if name == time else "V" for name in order]] * has_units
    lines += [[cells[name][row] for name in order] for row in range(rows)]
    lines = [line + [""] * (seed % 3 == 0) for line in lines]
    lines.insert(choose.randint(1, len(lines)), [])
    text, end = io.StringIO(), choose.choice(["\n", "\r\n", "\r"])
    text.write(choose.choice(["", f"Rig 4, 31.01.2024{end}", f"# Rate: 8{end}{end}"]))
    quoting = csv.QUOTE_ALL if separator != " " and seed % 5 == 0 else csv.QUOTE_MINIMAL
    if separator == " ":
        lines = [list(filter(None, line)) for line in lines]
    csv.writer(text, delimiter=separator, lineterminator=end, quoting=quoting).writerows(lines)
    raw = text.getvalue().encode(choose.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    path = written(tmp_path_factory.mktemp("log"), choose.choice([raw, gzip.compress(raw)]))
    (run,), said = read(path, names, (), time)
    np.testing.assert_array_equal(run.states, values)
    assert (run.columns.step, said) == (0.125, "")


def test_a_mistyped_run_label_is_not_dropped_in_silence():
    runs, said = read(LOG.assign(run=["frist"] + ["first"] * (len(LOG) - 1)), run="run")
    assert [len(run.states) for run in runs] == [len(LOG) - 1]
    assert "1 run(s) too short to use" in said


@pytest.mark.parametrize(("name", "page"), [("größe", "cp1252"), ("масса", "cp1251")])
def test_a_parameter_table_in_a_code_page_finds_its_files(tmp_path, name, page):
    table = written(tmp_path, f"file,mass\nother.csv,1\n{name}.csv,2\n".encode(page), "table.csv")
    columns = dcl.Columns("x", "u", "mass")
    (run,) = dcl.read_logs(written(tmp_path, TEXT, f"{name}.csv"), columns, param_table=table)
    assert run.params.tolist() == [2]
