"""Read a matrix or a vector from a file, or say which line is wrong and why.

The library takes arrays and reads no files. The scripts in ``examples/`` share this reader::

    python examples/solve.py A.mtx b.csv --out x.npy
    python examples/solve.py scan.npz:A scan.npz:b      # two arrays of one archive

The contents decide the format. Any file may be compressed by gzip, bzip2 or xz.

Matrix Market
    Coordinate or array, with every field and symmetry. The banner may be in any case. Duplicates
    are summed. A list of ``row column value`` without the banner is a table of three columns.
Text and CSV
    A dense table, separated by spaces, tabs, commas, semicolons or bars. It may have a heading,
    comments, and the row labels of pandas or R. Where the reader skips a heading, labels or an
    empty line within the table, it says so on standard error.
``.npy`` and ``.npz``
    An array of numbers, or a matrix from ``scipy.sparse.save_npz``. ``file.npz:NAME`` picks one of
    several arrays.

Text may be UTF-8, UTF-16, UTF-32 or a Windows code page, with any line ends. Numbers may have
Fortran's exponents (``0.15D+01``) or decimal commas, and in a table they may be complex (``1+2j``,
``1+2i``). A vector may be a row or a column. SciPy's ``mmread`` is not used: it reads ``0.15D+01``
as 0.15 and ``1,5`` as 1, and some files crash it.

These are refused, with a message that names the file, the cause and, in text, the line:

- A file that is cut off, or whose entries disagree with its banner or its sizes.
- In text, an empty cell, NaN, infinity or a word among the numbers.
- A number with two readings, such as ``1,234``, and digits grouped in thousands.
- A first line that may be either a heading or a faulty row, such as ``about 1.5`` or ``,0,1``.
- Pickled objects, spreadsheets, MATLAB files and tar archives. The message says how to convert
  them.
"""

from __future__ import annotations

import bz2
import codecs
import contextlib
import csv
import gzip
import lzma
import re
import sys
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import scipy.sparse

FORMATS = "Matrix Market, text, CSV, .npy or .npz"

COMPRESSIONS = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's, with which it begins
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

BANNER = re.compile(r"%*\s*matrixmarket\s+(matrix|vector)|%%matrixmarket", re.IGNORECASE)
FIELD_WIDTHS = {
    "real": 1,
    "double": 1,
    "integer": 1,
    "unsigned-integer": 1,
    "complex": 2,
    "pattern": 0,
}
MIRRORS = {
    "general": None,
    "symmetric": np.positive,
    "skew-symmetric": np.negative,
    "hermitian": np.conj,
}

_UNSIGNED = r"(\d+\.?\d*|\.\d+)(e[-+]?\d+)?"
REAL = re.compile(rf"[-+]?{_UNSIGNED}", re.ASCII)
COMPLEX = re.compile(rf"\(?([-+]?{_UNSIGNED}(?=[-+]))?[-+]?{_UNSIGNED}j\)?", re.ASCII)
# Fortran writes D or Q for E, and no letter at all before an exponent of three digits.
FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dq](?=[-+]?\d)")
BARE_EXPONENT = re.compile(r"^([-+]?(?:\d+\.\d*|\.\d+))([-+]\d{3})$")
# A value with a word before it, as in "about 1.5". "Sensor 1" is a name.
WORDED_VALUE = re.compile(
    r"(?<![\w.,])[-+]?\d*[.,]\d+(e[-+]?\d+)?(?![\w.,])"
    r"|^(about|approx\w*|around|c|ca|circa|roughly|nearly|over|under|above|below|\w+ than)"
    r"\.? *[-+]?\d+(?![\w.,])",
    re.IGNORECASE,
)
THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
# What programs write for a missing value. It must not pass for a heading or a comment.
MISSING = re.compile(r"(nan?|n/a|null|none|inf|infinity|true|false|#n/a|#[a-z/0]+[!?])(?!\w)", re.I)


class Unreadable(ValueError):
    """Its message names the file, the cause and, in text, the line."""


class Fault(Exception):
    def __init__(self, cause: str, line: int | None = None) -> None:
        self.cause, self.line = cause, line


class Lines(NamedTuple):
    """Those that hold something, with their numbers in the file."""

    numbers: np.ndarray
    texts: list[str]

    def after(self, count: int) -> Lines:
        return Lines(self.numbers[count:], self.texts[count:])

    def refuse(self, wrong: Any, cause: str) -> None:
        """At the first line that the mask marks."""
        if np.any(wrong):
            k = int(np.argmax(wrong))
            raise Fault(f"{cause}: {self.texts[k].strip()[:80]!r}", self.numbers[k])


def read(path: str | Path, vector: bool = False) -> Any:
    """A NumPy array or a SciPy sparse matrix. Raises `Unreadable`, and nothing else.

    With `vector`, the result is dense, and 1-D if the file holds a single row or column.
    """
    path, member = Path(path), None
    try:
        if ":" in path.name and not path.exists():
            name, member = path.name.rsplit(":", 1)
            path = path.parent / name
        with contextlib.ExitStack() as stack:
            data = _contents(_opened(path, stack), path, member, vector)
        if vector:
            data = data.toarray() if scipy.sparse.issparse(data) else data
            return data.ravel() if data.ndim == 2 and 1 in data.shape else data
        return data
    except Fault as fault:
        where = "" if fault.line is None else f", line {fault.line}"
        raise Unreadable(f"cannot read {path}{where}: {fault.cause}") from None
    except MemoryError as error:
        raise Unreadable(f"cannot read {path}: it does not fit in memory. {error}") from None
    except Exception as error:  # the decompressors and NumPy raise many kinds
        cause = getattr(error, "strerror", None) or f"it is damaged or cut off ({error})"
        raise Unreadable(f"cannot read {path}: {cause}") from error


def _opened(path: Path, stack: contextlib.ExitStack) -> Any:
    file: Any = stack.enter_context(path.open("rb"))
    for magic, decompress in COMPRESSIONS.items():
        if file.peek(8).startswith(magic):
            return stack.enter_context(decompress(file))
    return file


def _contents(file: Any, path: Path, member: str | None, vector: bool) -> Any:
    if member is not None and not file.peek(8).startswith(b"PK"):
        raise Fault(f"only a .npz holds named arrays; leave out ':{member}'")
    if file.peek(8).startswith((b"\x93NUMPY", b"PK\x03\x04")):
        return _numpy(file, path, member)
    text = _decoded(file.read())
    if re.search(r"^# type: (sparse|.*diagonal|permutation|.*range)", text, re.MULTILINE):
        raise Fault("Octave has not saved a full matrix here; save full(A), or use mmwrite")
    lines = text.split("\n")
    for k, line in enumerate(lines):
        if BANNER.match(line.strip()):
            return _matrix_market(line, k + 1, _data_lines(lines, k + 1))
        if re.match(r"\s*[-+.\d]*\d", line):
            break
    if {".mtx", ".mm"} & {suffix.lower() for suffix in path.suffixes}:
        raise Fault("it lacks a banner, such as %%MatrixMarket matrix coordinate real general", 1)
    return _table(_data_lines(lines, 0), path, vector)


def _numpy(file: IO[bytes], path: Path, member: str | None) -> Any:
    try:
        data = np.load(file, allow_pickle=False)
        if isinstance(data, np.ndarray):
            if file.read(1):
                raise Fault("more follows its first array; save one array to a file")
        elif member in data.files and isinstance(named := data[member], np.ndarray):
            data = named
        elif member is None and {"format", "shape", "data"} <= set(data.files):
            file.seek(0)
            data = scipy.sparse.load_npz(file)
            if hasattr(data, "indptr"):  # SciPy loads any indices, and then crashes on them
                data.check_format(full_check=True)
                if (np.diff(data.indptr) < 0).any():
                    raise Fault("its indptr decreases")
        elif member is None and len(data.files) == 1 and data.zip.namelist()[0].endswith(".npy"):
            data = data[data.files[0]]
        elif "xl/workbook.xml" in data.files or "content.xml" in data.files:
            raise Fault("it is a spreadsheet; save the sheet as CSV")
        else:
            arrays = any(name.endswith(".npy") for name in data.zip.namelist())
            remedy = f"name one, as in {path.name}:{data.files[0]}" if arrays else "unpack it"
            raise Fault(f"it holds {', '.join(data.files[:8])}; {remedy}")
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        raise Fault(
            "it holds pickled objects, which are not safe to load; save a sparse matrix by "
            "scipy.sparse.save_npz, and anything else as an array of numbers"
        ) from None
    if data.dtype.kind not in "biufc":
        raise Fault(f"it holds {data.dtype}, and not numbers")
    return data


def _decoded(raw: bytes) -> str:
    """With plain line ends, spaces and minus signs."""
    if raw[257:262] == b"ustar":
        raise Fault("it is a tar archive; unpack it, and give the .mtx file inside")
    if raw.startswith(b"MATLAB "):
        raise Fault("it is a MATLAB file; load it by scipy.io.loadmat, and save the matrix as .npz")
    encoding = next((name for mark, name in BYTE_ORDER_MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and raw[:2].count(0) == 1:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Numbers are the same in every code page, and the rest does not matter.
        text = raw.decode(encoding or "latin-1", "replace")
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise Fault(f"a zero byte shows that it is damaged, or is not {FORMATS}", line)
    if "\r" in text:
        text = re.sub("\r*\n|\r", "\n", text)
    if not text.isascii():  # a hard space that groups thousands stays, and is refused
        text = re.sub(r"(?<!\d)[\xa0\u202f]|[\xa0\u202f](?!\d{3}(?!\d))", " ", text)
        text = re.sub("[\xa0\u202f\u2009]", "'", text).replace("\u2212", "-")
    return text


def _data_lines(lines: list[str], start: int) -> Lines:
    """Without comments and empty rows."""
    kept, texts = [], []
    for number, line in enumerate(lines[start:], start + 1):
        if "%" in line or "#" in line:
            marks = re.finditer(
                r"(?<!\S)[%#]" if line.lstrip()[0] in "%#" else r"(?<!\S)(#|%(?=\s*\w))", line
            )
            line = line[
                : next((m.start() for m in marks if not MISSING.match(line, m.start())), None)
            ]
        # pandas writes "" for a missing value that is alone in its row.
        if line == '""' or (line.strip().strip(' \t,;"') and not line.startswith("```")):
            kept.append(number)
            texts.append(line)
    data = Lines(np.array(kept, int), texts)
    if kept and kept[-1] == len(lines):
        _refuse_cut_number(data)
    return data


def _refuse_cut_number(lines: Lines) -> None:
    """With no line end, a last number that stops short of the others' fixed format is cut off."""
    ends = [re.split(r"[\s,;]", text)[-1].lstrip("+-") for text in lines.texts[-5:]]
    *others, last = (re.sub(r"\d", "0", end).replace("-", "+") for end in ends)
    fixed = others[-1] if len(others) > 1 and others[-1] == others[-2] else ""
    if (
        "e" in fixed.lower().replace("d", "e")
        and "." in fixed
        and fixed[:-1].startswith(last or " ")
    ):
        raise Fault(
            f"the file seems cut off within the number {ends[-1]}; if not, end the line",
            lines.numbers[-1],
        )


def _matrix_market(banner: str, at: int, lines: Lines) -> Any:
    words = banner.lower().split("matrixmarket")[1].split()
    allowed = (["matrix"], ["coordinate", "array"], FIELD_WIDTHS, MIRRORS)
    for word, choices in zip([*words, *["nothing"] * 4], allowed, strict=False):
        if word not in choices:
            raise Fault(f"the banner has {word} in place of {' or '.join(choices)}", at)
    _, layout, field, symmetry = words[:4]
    sparse, mirror = layout == "coordinate", MIRRORS[symmetry]
    if field == "pattern" and not sparse:
        raise Fault("an array has values, so it cannot be a pattern", at)

    wanted = "the numbers of rows, columns and entries" if sparse else "those of rows and columns"
    if not lines.texts:
        raise Fault(f"the file ends before the line of sizes, {wanted}", at)
    sizes = lines.texts[0].split()
    valid = len(sizes) == 2 + sparse and all(re.fullmatch(r"\+?[0-9]{1,15}", s) for s in sizes)
    lines.refuse(not valid, f"expected the sizes, {wanted}")
    m, n = int(sizes[0]), int(sizes[1])
    lines.refuse(mirror is not None and m != n, f"a {symmetry} matrix must be square")
    gap = int(symmetry == "skew-symmetric")  # which leaves out the diagonal
    count = int(sizes[2]) if sparse else m * n if mirror is None else n * (n + 1) // 2 - gap * n

    entries, width = lines.after(1), 2 * sparse + FIELD_WIDTHS[field]
    table = _numbers(entries, None, width, f"for '{layout} {field}'")
    declared = f"line {lines.numbers[0]} declares {count} for '{layout} {symmetry}'"
    if len(table) < count:
        raise Fault(f"the file ends after {len(table)} entries, and {declared}", lines.numbers[-1])
    entries.after(count).refuse(len(table) > count, f"an entry too many, as {declared}")
    entries.refuse(table.imag.any(axis=1), "real and imaginary parts must be written apart")
    table = table.real

    values = np.ones(count) if field == "pattern" else table[:, 2 * sparse]
    values = values + 1j * table[:, -1] if field == "complex" else values
    if sparse:
        rows, columns = (
            _indices(entries, table[:, 0], m, "row"),
            _indices(entries, table[:, 1], n, "column"),
        )
    elif mirror is None:
        return np.ascontiguousarray(values.reshape(n, m).T)
    else:
        columns, rows = np.triu_indices(n, gap)
    if mirror is not None:
        off = rows != columns
        entries.refuse(~off & (mirror(values) != values), f"no {symmetry} matrix has this diagonal")
        entries.refuse(
            _mirrors_another(rows, columns),
            f"both triangles are given, so the banner must say general, not {symmetry}",
        )
        rows, columns = np.r_[rows, columns[off]], np.r_[columns, rows[off]]
        values = np.r_[values, mirror(values[off])]
    matrix = scipy.sparse.coo_array((values, (rows, columns)), shape=(m, n))
    return matrix if sparse else matrix.toarray()


def _indices(entries: Lines, given: np.ndarray, size: int, name: str) -> np.ndarray:
    wrong = (given < 1) | (given > size) | (given != np.floor(given))
    entries.refuse(wrong, f"the {name} must be a whole number from 1 to {size}")
    return given.astype(np.int32 if size < 2**31 else np.int64) - 1


def _mirrors_another(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The entries above the diagonal that are also given below it."""
    above = rows < columns
    if above.any():
        above[above] = np.isin((columns + 1j * rows)[above], (rows + 1j * columns)[rows > columns])
    return above


def _table(lines: Lines, path: Path, vector: bool) -> np.ndarray:
    """Rows of numbers, perhaps under a heading, and perhaps with the labels of pandas or R."""
    start = next((k for k, text in enumerate(lines.texts) if not _is_heading(text)), None)
    if start is None:
        raise Fault(f"it holds no row of numbers; give {FORMATS}")
    while start and lines.texts[start - 1] == '""':  # a missing value, and no part of the heading
        start -= 1
    body = lines.after(start)
    named = start and lines.texts[start - 1]
    delimiter = _delimiter(body, named or "", vector)
    names, first = _cells(named or "", delimiter), _cells(body.texts[0], delimiter)
    if len(names) == len(first) and names[0]:
        lines.after(start - 1).refuse(any(map(REAL.fullmatch, names)), "it mixes words and numbers")
    if start:
        _refuse_data_as_heading(lines.after(start - 1), names, delimiter, len(first))
    if delimiter and len(first) < len(names) <= body.texts[0].count(delimiter) + 1:
        body.refuse(True, f"the cell under {names[len(first)]!r} is empty")
    labelled = len(first) > 1 and (
        (len(names) == len(first) and not names[0] and bool(first[0]))
        or (
            len(names) == len(first) - 1
            and body.texts[0].startswith('"')
            and body.texts[0][-1] != '"'
        )
    )
    if first == [str(k) for k in range(len(first))] and len(body.texts) > 1:
        decimals = all("." in cell for cell in _cells(body.texts[1], delimiter))
        remedy = "save with header=False and index=False, or write 0.0"
        body.refuse(decimals and len(first) > 1, f"this may be pandas' heading; {remedy}")
        if (delimiter or decimals) and not start:
            _note(path, f"took line {body.numbers[0]} as numbers, though it may be pandas' heading")
    if delimiter and not labelled and len(first) > 1 and _counts_lines(body, delimiter):
        _note(path, "took the first column as numbers, though it may be pandas' index")
    if start:
        labels = ", and the first column as labels" * labelled
        _note(path, f"took all above line {body.numbers[0]} as a heading{labels}")
    if (gaps := body.numbers[:-1][np.diff(body.numbers) > 1]).size:  # perhaps missing values
        _note(path, f"skipped the lines that hold no number, from line {gaps[0] + 1} on")
    return _numbers(
        body, delimiter, len(first) - labelled, f"as in line {body.numbers[0]}", labelled
    )


def _refuse_data_as_heading(
    lines: Lines, names: list[str], delimiter: str | None, width: int
) -> None:
    """The first of the lines looks like a heading, but it may be a row with a faulty cell."""
    remedy = "If it is a heading, put # before it"
    if delimiter is None:
        worded = sum(map(bool, map(WORDED_VALUE.search, names))) >= width
        worded |= WORDED_VALUE.match(" ".join(names)) is not None
    else:
        worded = len(names) == width and all(map(WORDED_VALUE.search, names))
    lines.refuse(worded, f"this may be a value with a word before it; remove the word. {remedy}")
    if delimiter and names == ["", *map(str, range(width - 1))]:
        body = lines.after(1)
        labels = [_cells(text, delimiter)[0] for text in body.texts]
        lines.refuse(
            any(REAL.fullmatch(label.replace(",", ".")) for label in labels)
            and not _counts_lines(body, delimiter),
            "the first cell is empty; fill it. If pandas wrote this, save with index=False and "
            "header=False",
        )


def _counts_lines(body: Lines, delimiter: str) -> bool:
    numbered = (text.startswith(f"{k}{delimiter}") for k, text in enumerate(body.texts))
    return len(body.texts) > 1 and all(numbered)


def _note(path: Path, guess: str) -> None:
    print(f"{path}: {guess}", file=sys.stderr)


def _is_heading(text: str) -> bool:
    if re.fullmatch(r'"*([,;\t])0(\1\d+)*', text.strip(" ")):  # pandas' own, above its index
        return re.findall(r"\d+", text) == [str(k) for k in range(len(re.findall(r"\d+", text)))]
    text = text.lstrip(" \t,;\"'")
    return (text[:1].isalpha() or not text.strip("-= |")) and not MISSING.match(text)


def _delimiter(body: Lines, heading: str, vector: bool) -> str | None:
    """None for runs of spaces."""
    sample = "\n".join(re.sub(r'"[^"]*"', "0.", text).strip() for text in body.texts[:1000])
    for delimiter in ";|":
        if delimiter in sample:
            return delimiter
    if re.search(r"[^,\s] *\t", sample):
        return "\t"
    if "," not in sample or re.search(r"[\d.] +[-+.\d]", sample):
        return None
    if "," in heading or not all(
        re.fullmatch(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?", text.strip()) for text in body.texts
    ):
        return ","
    # One column with decimal commas, or two of whole numbers.
    if re.search(r"-0,|,0\d", sample):
        return None
    commas = ["," in text for text in body.texts]
    if vector and (heading or not all(commas) or "e" in sample.lower()):
        return None
    body.refuse(
        vector, "is this one number or two? Write a decimal point, or a space after the comma"
    )
    return ","


def _cells(text: str, delimiter: str | None) -> list[str]:
    """Without the empty ones that a spreadsheet leaves at the end."""
    if delimiter is None:
        return [cell.strip('"') for cell in text.split()]
    cells = next(
        csv.reader([text.rstrip(f" \t{delimiter}")], delimiter=delimiter, skipinitialspace=True)
    )
    return [cell.strip() for cell in cells]


def _numbers(
    lines: Lines, delimiter: str | None, width: int, why: str, labelled: bool = False
) -> np.ndarray:
    """A row of `width` finite numbers for each line."""
    if not lines.texts:
        return np.empty((0, width))
    with contextlib.suppress(ValueError):  # NumPy is far quicker, but takes only plain numbers
        table = np.loadtxt(lines.texts, delimiter=delimiter, comments=None, ndmin=2)
        if table.shape == (len(lines.texts), width) and np.isfinite(table).all() and not labelled:
            return table
    rows = [_cells(text, delimiter)[labelled:] for text in lines.texts]
    lines.refuse(
        [len(row) != width for row in rows], f"expected {width} number{'s' * (width != 1)}, {why}"
    )
    commas = [cell for row in rows for cell in row if "," in cell]
    if commas and (
        all(map(THOUSANDS.fullmatch, commas)) or any("." in "".join(row) for row in rows)
    ):
        lines.refuse(
            ["," in "".join(row) for row in rows],
            "a comma may mark decimals or thousands here; write decimal points, and no grouping",
        )
    table = np.array(
        [[_number(cell, at) for cell in row] for at, row in zip(lines.numbers, rows, strict=True)]
    )
    lines.refuse(~np.isfinite(table).all(axis=1), "a number is too large for double precision")
    return table


def _number(cell: str, line: int) -> float | complex:
    text = FORTRAN_EXPONENT.sub("e", cell.lower().replace(",", "."))
    text = BARE_EXPONENT.sub(r"\1e\2", text)
    if REAL.fullmatch(text):
        return float(text)
    text = text.replace("i", "j").replace("+-", "-")
    if COMPLEX.fullmatch(text) and text.startswith("(") == text.endswith(")"):
        return complex(text)
    if re.search(r"\d['\u2019 ]\d{3}", cell):
        raise Fault("digits are grouped in thousands; write them with no grouping", line)
    raise Fault(f"{cell[:40]!r} is not a finite number" if cell else "a cell is empty", line)
