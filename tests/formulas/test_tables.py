"""Measured data in expressions."""

import numpy as np
import pytest
import ufl
from PIL import Image
from support import WORLD, assert_same, case_of, heat_model, solve_case, unit_box, write_on_root

import ldg_dolfinx as ldg
from ldg_dolfinx.formulas.tables.spreadsheet import Sheet

FEED = "t,feed\n0,0\n1000.5,0\n1001,2.25\n1002,0\n2000,0\n"
GERMAN = FEED.replace(",", ";").replace(".", ",")
SAME = {
    "byte-order mark": FEED.encode("utf-8-sig"),
    "UTF-16 with tabs": FEED.replace(",", "\t").encode("utf-16"),
    "Windows-1252": FEED.replace("feed", "Zufluß µl").replace("\n", "\r\n").encode("cp1252"),
    "decimal commas": GERMAN,
    "grouped thousands": GERMAN.replace("1000", "1.000").replace("1001", "1.001"),
    "quoted": 'a,b\n"0","0"\n"1000,5","0"\n"1001","2,25"\n"1002","0"\n"2000","0"',
    "titles and gaps": "sep=;\nRun 7;\n;\n" + GERMAN.replace("\n", ";;\n;;\n"),
    "no title": FEED.partition("\n")[2],
    "spaces and comments": "# t feed\n" + FEED.replace(",", "   "),
    "remarks": FEED.replace("feed", "feed,note").replace("2.25", '2.25,"valve open, 3 s"'),
    "wide digits": FEED.replace("2.25", "２.２５"),
    "descending": "\n".join(reversed(FEED.splitlines()[1:])),
}
BAD = {
    "not sorted: line 5 has 3 after 1001": FEED.replace("1002", "3"),
    "line 5 repeats 1001": FEED.replace("1002", "1001"),
    "line 4 has an empty cell": FEED.replace("2.25", ""),
    "line 2 has an empty cell": FEED.replace("feed\n0,0", "feed\n0,"),
    "line 2: 'O' is not a finite number": FEED.replace("feed\n0", "feed\nO"),
    "line 4: '#DIV/0!' is not": FEED.replace("2.25", "#DIV/0!"),
    "line 4: '1e999' is not": FEED.replace("2.25", "1e999"),
    "line 4: '10³' is not": FEED.replace("2.25", "10³"),
    "line 4: '2½' is not": FEED.replace("2.25", "2½"),
    "line 2: 'May 1' is not": "day,feed\nMay 1,0\nMay 2,1\n",
    "line 7, 'Total', is no": FEED + "5003.5,2.25,Total\n",
    "in '1,250' the mark may be": "0;1,250\n1;2\n",
    "one decimal mark": "0;1,5\n1;2.5\n",
    "not 3 and 2": "0,1,5\n1,2,5\n",
    "may be one number or two": "feed\n0,5\n1,5\n",
    "no rows of numbers": "t,feed\n",
    "not a text file": b"PK\x03\x04\0\0\x08",
}


@pytest.mark.parametrize("form", SAME)
def test_csv_as_spreadsheets_save_it(folder, form):
    table = ldg.read_table(write_on_root(folder / "feed.csv", SAME[form]))
    assert table.axes[0].tolist() == [0, 1000.5, 1001, 1002, 2000]
    assert table.values.tolist() == [0, 0, 2.25, 0, 0]


@pytest.mark.parallel
@pytest.mark.parametrize("message", BAD, ids=range(len(BAD)))
def test_bad_csv_names_the_cause(folder, message):
    with pytest.raises(ldg.InputError, match=f"feed.csv: .*{message}"):
        ldg.read_table(write_on_root(folder / "feed.csv", BAD[message]))


LOG = """Logger;4711
date;Time;T [°C];rate;remark
;s;°C;ml/s;
2024-05-01 12:00;0;20,5;0;
2024-05-01 12:01;60;;1,5;pump on
;;;;lid opened
2024-05-01 12:02;120;21;2;
"""


@pytest.mark.parallel
def test_two_columns_of_a_log(folder):
    path = write_on_root(folder / "log.csv", LOG)
    for columns in (["time", "rate"], [2, "rate"]):
        table = ldg.read_table(path, columns=columns)
        assert (table.axes[0].tolist(), table.values.tolist()) == ([0, 60, 120], [0, 1.5, 2])
    tables = {"feed": {"file": "log.csv", "columns": ["Time", "rate"]}}
    case_of(folder, tables=tables, source={"c": "feed(t)"}, time={"end": 60}).run(folder / "out")
    again = ldg.read_case(folder / "out" / "case.toml", {"time.end": 120})
    mass = again.run(folder / "out", resume=True).history["mass_c"][-1]
    # The initial mass is 1, and the trapezoidal rule gives 45 + 105 for the feed.
    assert mass == pytest.approx(151, rel=2e-4)
    for columns, message in [
        (None, "Pick two with `columns`"),
        (["time", "rates"], "no column 'rates'. Did you mean 'rate'"),
        (["time", 9], "between 1 and 5"),
        (["time", "T [°C]"], "line 5 has an empty cell"),
        (["date", "rate"], "line 4: '2024-05-01 12:00' is not"),
        (["time"], "lists two columns"),
    ]:
        with pytest.raises(ldg.InputError, match=message):
            ldg.read_table(path, columns=columns)


def test_blank_cell_among_spaces_keeps_its_column(folder):
    def read(text):
        sheet = Sheet(write_on_root(folder / "a.txt", text), known=["t"])
        return np.nan_to_num(sheet.numbers(sheet.filled, gaps=True)[0], nan=-1).tolist()

    assert read("t   u    v\n1   0.5\n2        7\n") == [[1, 0.5, -1], [2, -1, 7]]
    assert read("  t    u    v\n  1  0.5  100\n 20         7\n") == [[1, 0.5, 100], [20, -1, 7]]
    assert read("t u v\n1 2 3\n10 20\n") == [[1, 2, 3], [10, 20, -1]]
    with pytest.raises(ldg.InputError, match="line 3 has fewer cells"):
        read("t u v\n1 2 3\n100000  20\n")


@pytest.mark.parametrize("separator", [",", ";", "  "])
def test_long_file_keeps_its_lines(folder, separator):
    t, y = np.arange(3000) / 8, np.random.default_rng(0).normal(size=3000) * 1e3
    rows = [f"{a}{separator}{b}" for a, b in zip(t, y, strict=True)]
    rows[2700] += f"{separator}late"
    text = "\n".join(rows).replace(".", "," if separator == ";" else ".")
    table = ldg.read_table(write_on_root(folder / "a.csv", text))
    assert (table.axes[0] == t).all() and (table.values == y).all()
    with pytest.raises(ldg.InputError, match="line 3001: '1e999'"):
        ldg.read_table(write_on_root(folder / "a.csv", f"{text}\n999{separator}1e999"))


@pytest.mark.parametrize("rows", [500, 50_000])
def test_noise_costs_no_step_per_row_and_hides_no_spike(rows):
    t = np.linspace(0, 1, rows)
    values = (1 + np.sin(5 * t) / 2) * np.random.default_rng(0).normal(1, 0.01, rows)
    for height in (0, 0.05 * rows):
        spiked = values.copy()
        spiked[rows // 3] += height
        feed = ldg.Table([t], spiked)
        problem = ldg.Problem(heat_model(), unit_box(1, 2), 1, source=lambda t, f=feed: f(t))
        result = ldg.solve(problem, 1)
        right = 1 + np.trapezoid(feed.values, t)
        assert result.history["mass_c"][-1] == pytest.approx(right, rel=1e-3)
        # docs/data.md promises a few hundred steps, whatever the number of rows.
        assert result.statistics["steps"] < 600


def test_schedule_of_doses_is_not_noise():
    t = (np.arange(100)[:, None] + [0, 1e-3, 2e-3, 3e-3]).ravel()
    feed = ldg.Table([t], np.tile([1, 1.05, 1.05, 1], 100))
    assert len(feed.corners) == len(t)


def test_table_under_a_minimum_is_needed(folder):
    write_on_root(folder / "feed.csv", FEED)
    for reaction in ("min(feed(t)*c, 0)", "(-2)^feed(t) * c"):
        case = case_of(
            folder, {"reaction": reaction}, tables={"feed": "feed.csv"}, time={"end": 3e3}
        )
        with pytest.raises(ldg.InputError, match="outside its range"):
            solve_case(case)


def feeding(folder, source, end):
    write_on_root(folder / "feed.csv", FEED)
    return case_of(folder, tables={"feed": "feed.csv"}, source={"c": source}, time={"end": end})


@pytest.mark.parallel
def test_curve_of_time_through_a_case_file_and_its_copy(folder):
    result = feeding(folder, "feed(t)", 1500).run(folder / "out")
    # The feed is a triangle of width 1.5 and height 2.25.
    assert result.history["mass_c"][-1] == pytest.approx(1 + 1.6875, rel=2e-4)
    again = ldg.read_case(folder / "out" / "case.toml", {"time.end": 2000})
    assert again.run(folder / "out", resume=True).time == 2000


@pytest.mark.parametrize("rows", [200, 100_000])
def test_spikes_in_a_long_record(rows):
    t = np.linspace(0, 100, rows)
    values = 1 + np.sin(t / 20)
    values[[rows // 3, rows // 2]] += 0.05 * rows / 100
    feed = ldg.Table([t], values)
    result = ldg.solve(ldg.Problem(heat_model(), unit_box(1, 2), 1, source=lambda t: feed(t)), 100)
    assert result.history["mass_c"][-1] == pytest.approx(1 + np.trapezoid(values, t), rel=2e-4)
    # This limit is no closed form. It is there to notice if the steps come to follow the rows.
    assert result.statistics["steps"] < 300


@pytest.mark.parallel
def test_range_is_checked_where_the_table_counts(folder):
    with pytest.raises(ldg.InputError, match="'feed' is needed at 2500, outside its range"):
        solve_case(feeding(folder, "feed(t)", 2500))
    with pytest.raises(ldg.InputError, match=r"'feed' is needed at -0\."):
        solve_case(feeding(folder, "feed(x - 1)", 1))
    for source in ("feed(min(t, 2000))", "where(t < 1500, feed(t), 0)", "feed(mod(t, 2000))"):
        result = solve_case(feeding(folder, source, 2500))
        # The initial mass is 1, and the feed's triangle has the area 1.6875.
        assert result.history["mass_c"][-1] == pytest.approx(2.6875, rel=2e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("system", ["condensed", "mixed"])
def test_curve_of_a_density(system):
    def solve(law):
        model = heat_model(lambda rho: law(rho[0]), reaction=lambda rho: law(rho[0]))
        problem = ldg.Problem(model, unit_box(1, 6), lambda x: 1 + x[0] / 2)
        return ldg.solve(
            problem, ldg.Time(0.1, step=0.05), solver=ldg.Solver(system, jacobian="fresh")
        )

    measured = solve(ldg.Table([[0, 1.2, 5]], [1, 1, 8.6]))
    written = solve(lambda c: 1 + 2 * ufl.max_value(c - 1.2, 0))
    assert_same(measured, written)
    assert measured.statistics["newton_iterations"] == written.statistics["newton_iterations"]
    assert not any("table" in text for text in measured.warnings)
    with pytest.warns(ldg.TrustWarning, match="'law' is needed at 1.5.*from 0 to 1.5"):
        solve(ldg.Table([[0, 1.5]], [1, 4], name="law"))


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["seed.png", "deep.png", "seed.npy"])
@pytest.mark.long
def test_image_and_array_lie_over_the_box(folder, name):
    picture = np.zeros((300, 400), np.uint8)
    picture[:100, 200:] = 51  # the top right corner
    picture[250, 33] = 255
    if WORLD.rank == 0:
        Image.fromarray(picture).convert("RGB").save(folder / "seed.png")
        Image.fromarray(picture.astype(np.uint16) * 257).save(folder / "deep.png")
        np.save(folder / "seed.npy", picture[::-1].T / 255)
    case = case_of(
        folder,
        tables={"seed": name},
        mesh={"lower": [1, 0], "upper": [5, 3], "cells": [5, 4]},
        initial={"c": "seed(x, y)"},
        time={"end": 0.1, "step": 0.1},
        output={"probes": [[4, 2.5], [2, 2.5], [4, 0.5]], "integrals": {"pixel": "c*(y < 1)"}},
    )
    with pytest.warns(ldg.TrustWarning, match="too coarse"):
        result = solve_case(case)
    # The corner has the area 2 and the brightness 51/255 = 0.2. The white pixel has the area 1e-4.
    assert result.probes["c"][:3] == pytest.approx([0.2, 0, 0])
    assert result.history["mass_c"][0] == pytest.approx(0.4001, rel=1e-4)
    assert result.integrals["pixel"][0] == pytest.approx(1e-4, rel=1e-3)


def test_bad_grids_name_the_cause(folder):
    Image.new("RGBA", (3, 3)).save(folder / "clear.png")
    np.save(folder / "objects.npy", np.array([{}], dtype=object))
    np.save(folder / "line.npy", np.ones(3))
    np.save(folder / "holes.npy", np.full((2, 2), np.nan))
    (folder / "text.png").write_text("no image")
    for name, message in {
        "clear.png": "transparent",
        "objects.npy": "array of numbers",
        "line.npy": "has 1 axes",
        "holes.npy": "not finite",
        "text.png": "cannot be read",
        "absent.csv": "cannot be read",
    }.items():
        with pytest.raises(ldg.InputError, match=message):
            ldg.read_table(folder / name, unit_box(2, 1))
