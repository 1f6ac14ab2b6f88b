"""The reader of trial tables in the examples."""

import re
from collections import namedtuple

import numpy as np
import pytest

from examples.trial_table import TableError, read_trials
from tests.support.comparisons import assert_allclose, assert_array_equal

Trials = namedtuple("Trials", ["time", "upper", "strength"])
TABLE = "subject,rt,response,coh\nZoë,0.512,1,0.25\nZoë,1.25,0,0\nAl,0.75,1,-0.5\n"
TRIALS = [[0.512, 1.25, 0.75], [True, False, True], [0.25, 0, -0.5]]


def thorough(test):
    """Leave a test out of the quick tier, but still run it on the newer Python that the newest jax needs."""
    return pytest.mark.slow(pytest.mark.newest(test))


@pytest.fixture
def read(tmp_path):
    def read(text, saved_as="utf-8", **options):
        file = tmp_path / "trials.csv"
        file.write_bytes(text.encode(saved_as))
        return Trials(*read_trials(file, **options))

    return read


R_TABLE = (
    '"subject" "rt" "response" "coh"\n"1" "Zoë" 0.512 1 0.25\n"2" "Zoë" 1.25 0 0\n"3" "Al" 0.75 1 -0.5\n'
)
SPELLINGS = {
    "plain": TABLE,
    "semicolons and decimal commas": TABLE.replace(",", ";").replace(".", ","),
    "tabs": TABLE.replace(",", "\t"),
    "bars": TABLE.replace(",", " | "),
    "aligned with spaces": TABLE.replace(",", "   ").replace("\n", " \n  "),
    "quoted decimal commas": re.sub(r"(-?\d)\.(\d+)", r'"\1,\2"', TABLE),
    "capitals": TABLE.upper(),
    "Windows line ends": TABLE.replace("\n", "\r\n"),
    "old Mac line ends": TABLE.replace("\n", "\r"),
    "a title and blank rows": "Session 1, rt in s\n\n" + TABLE.replace("\n", "\n,,,\n\n"),
    "trailing separators": TABLE.replace("5\n", "5,\n"),
    "an unnamed column": TABLE.replace("coh\n", "coh,\n").replace("0.25\n", "0.25,blinked\n"),
    "a cell of two lines": TABLE.replace("Al", '"A,\nl"'),
    "words": TABLE.replace(",1,", ",TRUE,").replace(",0,", ",False,"),
    "signs": TABLE.replace(",1,", ",+1.0,").replace(",0,", ",−1,"),
    "other usual names": TABLE.replace("response", "correct").replace("coh", "Coherence"),
    "write.csv": '"",' + R_TABLE.replace(" ", ","),
    "write.csv2": '"";' + R_TABLE.replace(" ", ";").replace(".", ","),
    **{f"write.table with {x!r}": R_TABLE.replace(" ", x) for x in (*" ,;\t|:~", ", ")},
    "write.table with decimal commas": R_TABLE.replace(".", ","),
    "write.table without quotes": R_TABLE.replace('"', ""),
    "write.table with named rows": R_TABLE.replace('"2"', '"#second try"'),
    "write.table with quotes in a cell": R_TABLE.replace("Al", r"Al \"B\", Jr"),
    "write.table with comments": f"# from R\n{R_TABLE}# end\n",
    "quotes and trailing separators": '"id","rt","response","coh"\n'
    + '"a",0.512,1,0.25,\n"b",1.25,0,0,\n"c",0.75,1,-0.5,\n',
    "percentages": TABLE.replace("0.25", "25%").replace("-0.5", "-50.0%"),
    "percentages between spaces": TABLE.replace(",", " ").replace("0.25", "25 %").replace("-0.5", "-50 %"),
    **{
        f"comments with {x}": f'{x} rt, response, choice\n{TABLE}{x} end,"of it\n'.replace(
            "Al", f" {x} a\nAl"
        )
        for x in ("#", "##", "%", "//", ";", "!", "--", "/*")
    },
    "a long preamble": "# setting\n" * 150 + TABLE,
    "a comment saved by a spreadsheet": TABLE + '"# done, at last",,,\n',
    "comments after the cells": TABLE.replace("0.25", "0.25 # late, tired").replace("-0.5", "-0.5,# ok"),
    "NumPy's header": "# rt and response\n# rt response coh\n0.512 1 0.25\n1.25 0 0\n0.75 1 -0.5\n",
    "a column named #": TABLE.replace("subject", "#"),
    "subjects named with #": TABLE.replace("Zoë", "#1").replace("Al", "#2") + "# end\n",
    "a spreadsheet's errors": TABLE.replace("Zoë", "#N/A").replace("Al", "#DIV/0!"),
    "a # within a cell of two lines": TABLE.replace("Al", '"A\n# l"'),
    "an empty cell before a semicolon": TABLE.replace(",", ";").replace("Al", ""),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_trials(read, spelling):
    assert_array_equal(read(SPELLINGS[spelling]), TRIALS)


@pytest.mark.parametrize(
    ("saved_as", "encoding"),
    [(name, None) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252")]
    + [("utf-16-be", "utf-16-be"), ("cp850", "cp850"), ("utf-8-sig", "utf-8")],
)
@thorough
def test_every_encoding_gives_the_same_trials(read, saved_as, encoding):
    trials = read(TABLE, saved_as, encoding=encoding, where=[("Subject", "ZOË")])
    assert_array_equal(trials, np.array(TRIALS)[:, :2])


def test_options_choose_columns_and_trials(read, capsys):
    assert_array_equal(read(TABLE, strength="").strength, [1, 1, 1])
    assert_array_equal(read(TABLE.replace("coh", "block")).strength, [1, 1, 1])
    assert_array_equal(read(TABLE, response="subject", upper="al").upper, [False, False, True])
    assert_array_equal(read(TABLE, where=[("response", "1.0"), ("subject", "Al")]).time, [0.75])
    assert_array_equal(read(TABLE.replace("subject", "correct")).upper, TRIALS[1])
    assert_array_equal(read(TABLE.replace("1.25", "NA"), skip_missing=True).time, [0.512, 0.75])
    assert capsys.readouterr().out.endswith(
        "time = rt, response = response, strength = coh\nTrials left out for a missing rt: 1\n"
    )


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "must be a header"),
        ("rt,response\n", {}, "trials below it"),
        (TABLE.replace("rt", "latency"), {}, "no column is named 'rt'. It has: subject, latency, response"),
        (TABLE.replace("response", "key"), {}, "no column is named 'response' or 'choice' or 'correct'"),
        (TABLE, {"strength": "contrast"}, "no column is named 'contrast'"),
        (TABLE, {"where": [("monkey", "1")]}, "no column is named 'monkey'"),
        (TABLE.replace("subject", "RT"), {}, "more than one column is named 'rt'"),
        (TABLE.replace("1.25", "slow"), {}, "line 3: rt is 'slow'"),
        (
            TABLE.replace("1.25", "slow"),
            {"keep": (0, 5)},
            "line 3: rt is 'slow', but must be a positive number$",
        ),
        (TABLE.replace("1.25", "-0.2"), {}, "line 3: rt is '-0.2'.*or give --keep"),
        ("title\n\n" + TABLE.replace("1.25", "-999"), {}, "line 5: rt is '-999'"),
        (TABLE.replace("1.25", "inf"), {}, "line 3: rt is 'inf'"),
        (TABLE.replace("1.25", ""), {}, "line 3: rt is '', but must be present; or give --skip-missing"),
        ("rt,response\nNA,1\n", {"skip_missing": True}, "line 2: rt is 'NA'"),
        (TABLE.replace("-0.5", "50%"), {}, "line 2: coh is '0.25', but must be a percentage, as on line 4"),
        (TABLE.replace("-0.5", "high%"), {}, "line 4: coh is 'high%', but must be a number"),
        (TABLE.replace("1.25", "50%"), {}, "line 3: rt is '50%'"),
        ("# a\n" + TABLE.replace("Al,0.75", "# b\nAl,slow"), {}, "line 6: rt is 'slow'"),
        ("rt,response\n0.5,1\n#N/A,0\n", {}, "line 3: rt is '#N/A'"),
        ("rt,response\n# none\n", {}, "trials below it"),
        ("trial,rt,response\n1,0,512,1\n2,1,250,0\n", {}, "line 2 has 4 fields"),
        (R_TABLE.replace("1.25 ", ""), {}, "line 3 has 4 fields"),
        ('"rt","response"\n0,5,1\n1,2,0\n', {}, "line 2 has 3 fields"),
        *[(TABLE, {"deadline": x}, "deadline must be a positive") for x in (0, -1, np.nan, np.inf)],
        (TABLE, {"deadline": 0.512}, "no trial is left with rt before the deadline of 0.512 s"),
        ("rt,response\n0.5,NA\n3,1\n", {"deadline": 2, "skip_missing": True}, "no trial is left"),
        (TABLE + "Al,0.6,-999,0\n", {"deadline": 2}, "line 5: response is '-999'.*--skip-missing"),
        (TABLE + "Al,3,1,NA\n", {"deadline": 2}, "line 5: coh is 'NA'"),
        (TABLE + "Al,slow,1,0\n", {"deadline": 2}, "line 5: rt is 'slow'"),
        (TABLE.replace(",0,", ",2,"), {}, "line 3: response is '2'.*--upper"),
        (TABLE + "Al,0.6,-1,0\n", {}, "line 5: response is '-1'"),
        (TABLE + "Al,0.6,2,0\n", {"upper": "1"}, "line 5: response is '2', but must be one of two"),
        (TABLE, {"upper": "right"}, "response is never 'right'. It has: 1, 0"),
        (TABLE.replace("1.25", "1,25"), {}, "line 3 has 5 fields, but the header has 4"),
        (TABLE.replace("1.25,", ""), {}, "line 3 has 3 fields"),
        ('rt,response,note\n0.5,1,"open\n0.6,0,\n', {}, "quotes up to line 3"),
        ("rt,response\n512,1\n", {}, "median of 512 seconds. Give --milliseconds"),
        ("rt,response\n0.5,1\n", {"milliseconds": True}, "median of 0.0005 seconds"),
        ("rt;response\n512;1\n1,250;0\n", {"milliseconds": True}, "line 3: rt is '1,250'.*thousands"),
        (TABLE, {"saved_as": "utf-16-le"}, "not plain text.*--encoding"),
        (TABLE, {"encoding": "ascii"}, "cannot read it as ascii"),
        (TABLE, {"encoding": "klingon"}, "cannot read it as klingon"),
    ],
)
@thorough
def test_a_fault_is_named(read, text, options, message):
    with pytest.raises(TableError, match=message):
        read(text, **options)


@pytest.mark.parametrize("cell", ["12.8%", "12,8 %", "+12,8\u00a0%", "12.8\u202f％"])
@thorough
def test_a_percentage_is_a_fraction(read, cell):
    text = f"rt;response;coh\n0.5;1;{cell}\n0.6;0;-99%\n"
    assert_array_equal(read(text).strength, [0.128, -0.99])
    assert_array_equal(read(text, where=[("coh", "0.128")]).time, [0.5])


@thorough
def test_a_trial_in_a_comment_is_left_out_and_counted(read, capsys):
    assert_array_equal(read(TABLE + "# the end\n#Al,0.6,1,0\n"), TRIALS)
    assert "look like trials, left out: 1, the first on line 6" in capsys.readouterr().out


@thorough
def test_a_marked_first_column_keeps_its_name(read):
    assert_array_equal(read(TABLE.replace("subject", "#id"), where=[("#id", "Al")]).time, [0.75])


@pytest.mark.parametrize(
    ("column", "code"),
    [
        (column, code)
        for column in ("rt", "response", "coh")
        for code in ("-999", "-99", "-9999", "999", "9999", "-999.00", "-9.99e2", "999.9", "99", "-9")
    ]
    + [("rt", "-1"), ("rt", "0.0"), ("coh", "-999%"), ("coh", "-99900%")],
)
@thorough
def test_a_code_is_a_missing_value(read, column, code):
    cells = {"subject": "Al", "rt": "0.6", "response": "1", "coh": "0"} | {column: code}
    text = TABLE + ",".join(cells.values())
    with pytest.raises(TableError, match=f"line 5: {column} is '{code}'.*missing-value code.*--skip-missing"):
        read(text)
    assert_array_equal(read(text, skip_missing=True), TRIALS)


@thorough
def test_plausible_nines_are_data(read):
    text = "rt,response\n999,1\n99,0\n999.9,1\n9999,1\n-999,1\n0,1\n"
    assert_allclose(read(text, milliseconds=True, skip_missing=True).time, [0.999, 0.099, 0.9999])
    trials = read("rt,response,coh\n0.999,99,99\n0.6,109,-9\n0.7,109,50\n", upper="109")
    assert_array_equal(trials, [[0.999, 0.6, 0.7], [False, True, True], [99, -9, 50]])


@thorough
def test_further_codes_can_be_given(read):
    text = TABLE + "Al,7.0,1,0\nAl,0.6,Timeout,0\nAl,0.6,1,7\n"
    assert_array_equal(read(text, missing=["7", "timeout"], skip_missing=True), TRIALS)
    with pytest.raises(TableError, match="line 2: rt is '999'"):
        read("rt,response\n999,1\n", milliseconds=True, missing="999")


@pytest.mark.parametrize("upper", [None, "1"])
@pytest.mark.parametrize("cells", ["2,1", "2.5,late", "inf,", "-999,-999", "-999,-1", "NA,1", "0,1"])
@thorough
def test_a_missed_deadline_is_censored(read, capsys, cells, upper):
    trials = read(TABLE.replace("Al", f"Al,{cells},0.1\nAl"), deadline=2, upper=upper)
    assert_array_equal(trials, np.insert(TRIALS, 2, [np.inf, False, 0.1], axis=1))
    assert trials.upper.dtype == bool
    assert "Trials censored at the deadline of 2 s: 1\n" in capsys.readouterr().out


@thorough
def test_a_deadline_is_in_seconds_and_counts_only_the_trials_kept(read, capsys):
    text = "rt,response,coh\n999,1,1\n1100,1,-1\n600,NA,1\n-999,NA,1\n1200,1,NA\n"
    trials = read(text, milliseconds=True, deadline=1.1, skip_missing=True)
    assert_array_equal(trials, [[0.999, np.inf, np.inf], [True, False, False], [1, -1, 1]])
    assert "deadline of 1.1 s: 2\n" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("last", "strength", "response", "warned"),
    [
        ("0.5", None, "response", True),
        ("-999", None, "response", True),
        ("2", "coh", "response", True),
        ("-0.5", None, "response", False),
        ("1", "", "response", False),
        ("0.5", None, "correct", False),
    ],
)
@thorough
def test_strengths_of_one_sign_get_a_warning_unless_the_response_is_accuracy(
    read, capsys, last, strength, response, warned
):
    read(TABLE.replace("-0.5", last).replace("response", response), strength=strength, skip_missing=True)
    warning = 'coh has values of only one sign.*"correct".*--direction'
    assert bool(re.search(warning, capsys.readouterr().out)) == warned


@thorough
def test_a_direction_gives_the_sign_alone_or_beside_a_coherence(read, capsys):
    text = "rt,response,stim,coh\n0.5,2,2,0.25\n0.6,1,1,0.5\n0.7,2,1,0.5\n"
    assert_array_equal(read(text, upper="2", direction="stim").strength, [0.25, -0.5, -0.5])
    assert_array_equal(
        read(text, upper="2", direction="stim", upper_direction="1", strength="").strength, [-1, 1, 1]
    )
    assert "Warning" not in capsys.readouterr().out
    with pytest.raises(TableError, match="gives the direction already"):
        read(text.replace("0.25", "-0.25"), upper="2", direction="stim")


@pytest.mark.parametrize(
    ("name", "values"), [("stimulus", (1, -1, -1)), ("side", ("+1", "-1.0", -1)), ("Stim", (1, 0, 0))]
)
@thorough
def test_a_column_that_looks_like_a_direction_is_not_ignored(read, name, values):
    text = "rt,response,{},coh\n0.5,1,{},0.25\n0.6,0,{},0.5\n0.7,1,{},0.5\n".format(name, *values)
    for options in ({}, {"strength": ""}):
        with pytest.raises(TableError, match=f"give --direction {name.lower()}"):
            read(text, **options)
    assert_array_equal(read(text, direction=name).strength, [0.25, -0.5, -0.5])
    assert_array_equal(read(text, direction="").strength, [0.25, 0.5, 0.5])
    assert_array_equal(read(text.replace("response", "correct")).strength, [0.25, 0.5, 0.5])


@thorough
def test_very_slow_times_are_reported_and_a_range_leaves_them_out(tmp_path, capsys):
    file, times = tmp_path / "trials.csv", [*np.linspace(0.5, 1.5, 60), 14, 31]
    file.write_text("rt,response\n" + "".join(f"{x},1\n" for x in times))
    assert len(read_trials(file)[0]) == 62
    assert "2 of the times pass" in (note := capsys.readouterr().out)
    assert "slowest is 31 s, on line 63" in note

    file.write_text("rt,response\n" + "".join(f"{1000 * x:.0f},1\n" for x in [*times, -0.2, 0]))
    assert_allclose(read_trials(file, keep=[0, 5], milliseconds=True)[0], times[:60], atol=5e-4)
    assert "outside 0 to 5 s: 4" in (note := capsys.readouterr().out)
    assert "Note" not in note
    for keep, message in (([5, 1], "--keep needs"), ([0, 5], "no rt is between 0 and 5 s")):
        with pytest.raises(TableError, match=message):
            read_trials(file, keep=keep)
