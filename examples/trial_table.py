"""Read the trials of a two-choice experiment from a text table, for the examples on reaction times."""

import csv
import io
import itertools
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd  # type: ignore[import-untyped, unused-ignore]
from bs4 import UnicodeDammit

# For a column that is not named, the first of these that the table has.
TIMES = ["rt"]
RESPONSES = ["response", "choice", "correct"]
STRENGTHS = ["strength", "coherence", "coh"]
DIRECTIONS = ["stimulus", "stim", "direction"]
ACCURACIES = "correct", "accuracy", "acc", "corr", "is_correct"  # responses that say nothing of a direction
ENCODINGS = ["utf-8", "windows-1252", "latin-1"]  # without a byte-order mark. The last reads any digits
MISSING = "", "na", "n/a", "#n/a", "nan", "null", "none", ".", "-"
NINES = r"-9{2,}(\.9+)?|9{3,}(\.9+)?"  # numbers that stand for a missing value, such as -99 and 999.9
# What starts a comment. A spreadsheet's #N/A or #DIV/0! does not.
MARK = r"(?!#N/A|#[A-Z/0]+[!?](?:[,;\t|\n]| +[-\d]))(?:#+|%+|//+|/\*|!|-- |;+)"
CODES = dict.fromkeys(["true", "yes", "upper", "correct"], "1")
CODES |= dict.fromkeys(["false", "no", "lower", "error", "incorrect"], "0")
SLOW, SLOWEST = 8, 10  # medians, and seconds, past which a time is reported unless many are as slow
SLOWEST_MEDIAN = 50  # seconds; beyond it, or below its reciprocal, the unit must be wrong


class TableError(ValueError):
    """A fault in the file, in words for its owner."""


def _folded(text: str) -> str:
    return text.strip().casefold()


def _lines(data: bytes, encoding: str | None) -> list[str]:
    text = data.decode(encoding) if encoding else UnicodeDammit(data, user_encodings=ENCODINGS).unicode_markup
    if "\0" in text:
        raise TableError("this is not plain text. Save it as CSV, or give --encoding, such as utf-16-le")
    return [line.strip(" \n") + "\n" for line in io.StringIO(text.strip("\ufeff\x1a"), newline=None)]


def _is_comment(line: str, separator: str) -> bool:
    """Whether the line is a comment, quoted or not. A separator at its start only ends an empty cell."""
    return line[0] != separator and bool(re.match(rf'\s*{MARK}|"{MARK}[^"]*"[,;\t]*$', line))


def _unmarked(text: str) -> str:
    return re.sub(rf"^{MARK} *", "", text)


def _header(lines: list[str], wanted: list[list[str]]) -> tuple[int, str, str]:
    """The line, its text and the separator that yield most wanted columns. NumPy writes it as a comment."""
    uncommented = (index for index, line in enumerate(lines) if line.strip() and not _is_comment(line, ","))
    top = lines[: next(itertools.islice(uncommented, 100, None), None)]
    separators = dict.fromkeys([*",;\t| ", *re.findall(r'\w"([^\w"\n])"\w', "".join(top))])

    def likeness(index: int, separator: str) -> tuple[tuple[int, bool, bool, int], tuple[int, str, str]]:
        comment = _is_comment(lines[index], separator)
        text = _unmarked(lines[index]) if comment else lines[index]
        row = [*map(_folded, next(csv.reader([text], delimiter=separator, skipinitialspace=True)))]
        found = sum(any(_folded(name) in row for name in names) for names in wanted)
        score = found, not comment, len(row) > 1 and separator != " ", index if comment else -index
        return score, (index, text, separator)

    guesses = itertools.starmap(likeness, itertools.product(range(len(top)), separators))
    return max(guesses, key=lambda guess: guess[0])[1]


def _rows(lines: list[str], first: int, separator: str) -> dict[int, list[str]]:
    """Trimmed cells by line, from the header on, without comments and empty rows."""
    rows: dict[int, list[str]] = {}
    # Where every line has a mark, it belongs to the first cell, as in subject #1.
    all_marked = all(re.match(r"#\w|\W*$|# ", line) for line in lines[first + 1 :])
    at = first
    disabled = []
    while at < len(lines):
        if rows and _is_comment(lines[at], separator) and not (all_marked and re.match(r"#\w", lines[at])):
            cells = _unmarked(lines[at]).split(separator.strip(" ") or None)
            if len(cells) >= len(rows[min(rows)]) and sum(bool(re.search(r"\d", x)) for x in cells) > 1:
                disabled.append(at + 1)
            at += 1
            continue
        rest = (lines[index] for index in range(at, len(lines)))  # a quoted cell may span lines
        reader = csv.reader(rest, delimiter=separator, skipinitialspace=True, strict=True)
        try:
            row = [*map(str.strip, next(reader))]
        except csv.Error as error:
            last = at + reader.line_num - 1
            if '\\"' not in lines[last]:
                raise TableError(f"check the quotes up to line {last + 1}: {error}") from None
            lines[last] = lines[last].replace('\\"', '""')  # R's quote within quotes: read the row again
            continue
        at += reader.line_num
        if any(row):
            rows[at] = row
    if disabled:
        print(f"Comments that look like trials, left out: {len(disabled)}, the first on line {disabled[0]}")
    return rows


def _has_row_names(rows: dict[int, list[str]], width: int, separator: str, quoted: bool) -> bool:
    """Whether the rows start with R's names: with no field in the header, and quoted or counting from 1."""
    longer = [row for row in rows.values() if len(row) == width + 1]
    names = [row[0] for row in longer]
    counting = len(names) > 1 and names == [str(count + 1) for count in range(len(rows))]
    counting &= separator != "," or any("." in "".join(row) for row in longer)  # or a decimal comma split it
    filled = any(row[-1] and not row[-1].startswith(("# ", "//")) for row in longer)
    return filled and (counting or (quoted and len(set(names)) == len(names) > len(rows) / 2))


def _cells(lines: list[str], wanted: list[list[str]]) -> pd.DataFrame:
    """The table as trimmed text, indexed by line."""
    lines = lines or ["\n"]
    first, text, separator = _header(lines, wanted)
    lines[first] = text
    if separator == " ":
        lines = [re.sub(r"(?<=\d) +%(?=\s)", "%", line) for line in lines]
    rows = _rows(lines, first, separator)
    if len(rows) < 2:
        raise TableError("there must be a header, and trials below it")
    header = [*map(_folded, rows.pop(min(rows)))]
    named = max(count for count, name in enumerate(header, 1) if name)
    quoted = all(lines[index].startswith('"') for index in (first, min(rows) - 1))
    if _has_row_names(rows, len(header), separator, quoted):
        header = ["", *header]
        named += 1
    for line, row in rows.items():
        if remark := re.match(r"(.*?)\s+(#|//) ", "".join(row[named - 1 : named])):
            row[named - 1 :] = [remark[1]]
        elif re.match(r"#(?!N/A)|//", "".join(row[named:])):
            del row[named:]
        if len(row) < named or any(row[len(header) :]):
            raise TableError(f"line {line} has {len(row)} fields, but the header has {named}")
    return pd.DataFrame([row[:named] for row in rows.values()], list(rows), header[:named])


def _column(table: pd.DataFrame, *names: str) -> str:
    """The first of these names that the table has."""
    found = [x for name in map(_folded, names) for x in (name, _unmarked(name)) if x and x in table]
    if not found or (table.columns == found[0]).sum() > 1:
        fault, names = ("more than one column", (found[0],)) if found else ("no column", names)
        raise TableError(f"{fault} is named {' or '.join(map(repr, names))}. It has: {', '.join(table)}")
    return found[0]


def _require(cells: pd.Series, valid: pd.Series, what: str) -> None:
    if not valid.all():
        line = valid.idxmin()
        raise TableError(f"line {line}: {cells.name} is {cells[line]!r}, but must be {what}")


def _numbers(cells: pd.Series) -> pd.Series:
    """The cells as numbers, with a decimal point or a decimal comma; NaN for anything else."""
    return pd.to_numeric(cells.str.replace(",", ".").str.replace("−", "-"), errors="coerce").astype(float)


def _fractions(cells: pd.Series) -> pd.Series:
    """The cells as numbers, where 12.8% is 0.128."""
    bare = cells.str.replace(r"\s*[%％]$", "", regex=True)
    numbers = _numbers(bare)
    return numbers.where(bare == cells, (numbers / 100).round(14))


def _among(cells: pd.Series, values: Sequence[str]) -> pd.Series:
    """Which cells equal one of the values: as text in any letter case, or as numbers, so that 1 is 1.0."""
    texts = pd.Series([*map(_folded, values)], dtype=str)
    return cells.str.casefold().isin(texts) | _fractions(cells).isin(_fractions(texts).dropna())


def _matches(cells: pd.Series, value: str) -> pd.Series:
    """Which cells equal the value. It is an error if none does."""
    same = _among(cells, [value])
    if not same.any():
        raise TableError(f"{cells.name} is never {value!r}. It has: {', '.join(cells.unique()[:10])}")
    return same


def _nines(numbers: pd.Series) -> pd.Series:
    return numbers.map("{:.15g}".format).str.fullmatch(NINES)


def _coded_times(cells: pd.Series, milliseconds: bool) -> pd.Series:
    """Which times are codes for a missing value."""
    numbers = _numbers(cells)
    plausible = milliseconds & numbers.between(0, 1000)
    return numbers.isin([-9, -1, 0]) | ((_nines(numbers) | (numbers == 99)) & ~plausible)


def _coded_responses(cells: pd.Series) -> pd.Series:
    """Which responses are codes for a missing value. A short one, like 9, counts only beside two others."""
    numbers = _numbers(cells)
    coded = _nines(numbers)
    short = numbers.isin([-9, 9, 99])
    return coded | (short & (cells[~(coded | short | _among(cells, MISSING))].nunique() > 1))


def _coded_strengths(cells: pd.Series) -> pd.Series:
    """Which strengths are codes for a missing value. A short one must lie far out, and -99% is none."""
    numbers = _fractions(cells)
    coded = _nines(numbers) | ((numbers.abs() > 1) & _nines((100 * numbers).where(cells.str.endswith("%"))))
    short = numbers.isin([-9, 99])
    largest = numbers[~(coded | short)].abs().max()
    return coded | (short & (numbers.abs() > 5 * largest) & (largest > 0))


def _complete(table: pd.DataFrame, name: str, gap: pd.Series, skip: bool) -> pd.DataFrame:
    """The trials that have a value in this column."""
    if gap.any() and (gap.all() or not skip):
        is_blank = _folded(table[name][gap.idxmax()]) in MISSING
        what = "present" if is_blank else "data, not a missing-value code"
        _require(table[name], ~gap, what if skip else f"{what}; or give --skip-missing")
    if gap.any():
        print(f"Trials left out for a missing {name}: {gap.sum()}")
    return table[~gap]


def _strengths(cells: pd.Series) -> pd.Series:
    factor = _fractions(cells)
    percent = _numbers(cells).isna()
    _require(cells, np.isfinite(factor), "a number or a percentage")
    if percent.any():  # Beside 12.8%, a bare 0.5 might be either.
        _require(cells, percent | (factor == 0), f"a percentage, as on line {percent.idxmax()}")
    return factor


def _seconds(cells: pd.Series, milliseconds: bool) -> pd.Series:
    time = _numbers(cells) / (1000 if milliseconds else 1)
    _require(cells, np.isfinite(time), "a positive number")
    _require(cells, time > 0, "a positive number; or give --keep")
    if milliseconds:
        _require(cells, ~cells.str.fullmatch(r"[1-9]\d?[.,]\d{3}"), "in ms, with no thousands separator")
    if not 1 / SLOWEST_MEDIAN < time.median() < SLOWEST_MEDIAN:
        hint = "Give --milliseconds if that is its unit, and only then"
        raise TableError(f"{cells.name} has a median of {time.median():g} seconds. {hint}")
    return time


def _is_outside(cells: pd.Series, milliseconds: bool, low: float, high: float) -> pd.Series:
    """Which times lie outside the range to keep, which is in seconds. It says how many do."""
    if not 0 <= low < high:
        raise TableError(f"--keep needs two times in seconds, from 0 up and rising, not {low:g} and {high:g}")
    time = _numbers(cells) / (1000 if milliseconds else 1)
    outside = (time <= 0) | (time < low) | (time > high)
    if outside.sum() == time.count() > 0:
        raise TableError(
            f"no {cells.name} is between {low:g} and {high:g} s. Give --milliseconds if that is its unit"
        )
    print(f"Trials left out for a time outside {low:g} to {high:g} s: {outside.sum()}")
    return outside


def _note_slow_trials(seconds: pd.Series) -> None:
    """Print a note on very slow times. Collapsing bounds allow none, so a few can decide the comparison."""
    time = seconds[np.isfinite(seconds)]
    limit = max(min(SLOW * time.median(), SLOWEST), 2 * time.quantile(0.95))
    if len(slow := time[time > limit]):
        print(
            f"Note: {len(slow)} of the times pass {limit:.3g} s, where the median is {time.median():.3g} s."
            f" The slowest is {slow.max():g} s, on line {slow.idxmax()}. A few lapses can reverse the"
            f" comparison of the bounds: leave them out with --keep 0 {limit:.3g}."
        )


def _is_upper(cells: pd.Series, label: str | None, option: str = "--upper") -> pd.Series:
    if label is None:
        codes = _numbers(cells.str.casefold().replace(CODES))
        lower = -1 if (codes == -1).sum() > (codes == 0).sum() else 0  # not both: 0 may mean no response
        _require(cells, codes.isin([1, lower]), f"1 or true (upper), or {lower} or false; or give {option}")
        return codes == 1
    upper = _matches(cells, label)
    if not upper.all():
        other = cells[~upper].mode()[0]
        _require(
            cells,
            upper | _matches(cells, other),
            f"one of two {'responses' if option == '--upper' else 'directions'}, {label!r} or {other!r}",
        )
    return upper


def _refuse_unused_direction(table: pd.DataFrame, used: list[str]) -> None:
    """Stop if a column seems to say which response the stimulus favours. Without it, v comes out near 0."""
    for name, cells in table.items():
        levels = _numbers(cells).dropna()
        is_named = name in DIRECTIONS and cells.nunique() > 1
        if name not in used and (is_named or set(levels) == {-1, 1}):
            raise TableError(
                f"{name} may say which response the stimulus favours. If it does, give --direction {name}, or"
                f" --strength {name} if it is a signed strength. If it does not, give --direction ''"
            )


def read_trials(
    path: str | Path,
    *,
    time: str | None = None,
    response: str | None = None,
    strength: str | None = None,
    upper: str | None = None,
    direction: str | None = None,
    upper_direction: str | None = None,
    where: Sequence[Sequence[str]] = (),
    milliseconds: bool = False,
    skip_missing: bool = False,
    missing: Sequence[str] = (),
    deadline: float | None = None,
    encoding: str | None = None,
    keep: Sequence[float] | None = None,
) -> list[np.ndarray]:
    """Times in seconds, responses and strengths. The keywords are the options of reaction_times.py.

    With a deadline, a trial whose time is missing or not before it has time = inf and upper = False.
    """
    if deadline is not None and not 0 < deadline < np.inf:
        raise TableError(f"the deadline must be a positive number of seconds, not {deadline:g}")
    if upper_direction is not None and not direction:
        raise TableError("--upper-direction needs --direction")
    wanted = [[time] if time else TIMES, [response] if response else RESPONSES]
    try:
        table = _cells(_lines(Path(path).read_bytes(), encoding), wanted)
    except (OSError, LookupError, UnicodeError, csv.Error) as error:
        raise TableError(f"cannot read it{f' as {encoding}' if encoding else ''}: {error}") from None
    if strength is None:
        strength = next((name for name in STRENGTHS if name in table), "")
    time, response = (_column(table, *names) for names in wanted)
    strength = strength and _column(table, strength)
    print(f"Columns: time = {time}, response = {response}, strength = {strength or '(none)'}")
    for name, value in where:
        table = table[_matches(table[_column(table, name)], value)]
    codes = [*MISSING, *([missing] if isinstance(missing, str) else missing)]
    no_time = _among(table[time], codes) | _coded_times(table[time], milliseconds)
    if keep is not None:
        is_missed = no_time & (deadline is not None)  # a code for a missed deadline is no time
        table = table[~_is_outside(table[time].mask(is_missed, ""), milliseconds, *keep)]
        no_time = no_time[table.index]
    censored = pd.Series(False, table.index)
    if deadline is not None:
        censored = no_time | (_numbers(table[time]) / (1000 if milliseconds else 1) >= deadline)
    no_response = _among(table[response], codes) | _coded_responses(table[response].mask(censored, ""))
    gaps = [(time, no_time & ~censored), (response, no_response & ~censored)]
    if strength:
        gaps.append((strength, _among(table[strength], codes) | _coded_strengths(table[strength])))
    for name, gap in gaps:
        table = _complete(table, name, gap[table.index], skip_missing)
    censored = censored[table.index]
    if censored.all():
        hint = "The deadline is in seconds; give --milliseconds if the times are not"
        raise TableError(f"no trial is left with {time} before the deadline of {deadline:g} s. {hint}")

    factor = _strengths(table[strength]) if strength else np.ones(len(table))
    seconds = _seconds(table[time][~censored], milliseconds).reindex(table.index, fill_value=np.inf)
    is_upper = _is_upper(table[response][~censored], upper).reindex(table.index, fill_value=False)
    if deadline is not None:
        print(f"Trials censored at the deadline of {deadline:g} s: {censored.sum()}")
    _note_slow_trials(seconds)
    is_accuracy = response in ACCURACIES or _folded(upper or "") == "correct"
    if direction is None and not is_accuracy and np.min(factor) >= 0:
        _refuse_unused_direction(table, [time, response, strength])
    if direction:
        if np.min(factor) < 0:
            raise TableError(f"{strength} has negative values, so it gives the direction already")
        favours_upper = _is_upper(
            table[_column(table, direction)], upper_direction or upper, "--upper-direction"
        )
        factor = np.where(favours_upper, factor, -factor)
    elif strength and not is_accuracy and (np.min(factor) >= 0 or np.max(factor) <= 0):
        print(
            f"Warning: {strength} has values of only one sign, and they are taken as factors on the"
            ' drift. That is right only if the upper response means "correct". If the stimulus can favour'
            " either response, name its column with --direction. Then --strength is a coherence, or '' for"
            " none."
        )
    return [*map(np.asarray, (seconds, is_upper, factor))]
