"""examples/reader.py gives the right numbers, or the line and the cause."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pytest
import reader
import scipy.io
import scipy.sparse
from helpers import random

A = np.array([[1.5, 0, -20], [0, 0.25, 1234.5]])
BANNER = "%%MatrixMarket matrix coordinate real general\n"
MTX = BANNER + "% Größe\n2 3 4\n1 1 1.5\n1 3 -20\n2 2 0.25\n2 3 1234.5\n"
CSV = "1.5,0,-20\n0,0.25,1234.5\n"


@pytest.fixture
def read(tmp_path):
    def read(contents, name="data", **options):
        (tmp_path / name).write_bytes(contents.encode() if isinstance(contents, str) else contents)
        data = reader.read(tmp_path / name, **options)
        return data.toarray() if scipy.sparse.issparse(data) else data

    return read


def saved(save, *arguments, **options):
    file = io.BytesIO()
    save(file, *arguments, **options)
    return file.getvalue()


def market(kind, body):
    return f"%%MatrixMarket matrix {kind}\n" + body.replace("/", "\n") + "\n"


SAVINGS = {
    **{
        name: lambda text, name=name: text.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    **{
        module.__name__: lambda text, module=module: module.compress(text.encode("utf-16"))
        for module in (gzip, bz2, lzma)
    },
    "CR": lambda text: text.replace("\n", "\r"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "no line end": str.rstrip,
    "a space and no line end": lambda text: text.rstrip() + " ",
    "blank lines and indents": lambda text: "\n" + text.replace("\n", " \n\n  "),
    "Ctrl-Z": lambda text: text + "\x1a",
    "lower case": str.lower,
    "upper case": str.upper,
    "tabs": lambda text: text.replace(" ", "\t").replace(",", "\t"),
    "hard spaces": lambda text: text.replace(" ", "\xa0").replace(",", ",\xa0"),
    "minus sign": lambda text: text.replace("-", "−"),
    "Fortran": lambda text: text.replace("1.5", "0.15D+01").replace("0.25", "2.5q-1"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": lambda text: text.replace(",", " ").replace(".", ","),
    "remarks": lambda text: text.replace("20\n", "20 % checked\n# more\n"),
    "fence": lambda text: f"```\n{text}```\n",
    "title": lambda text: "Run of 5 May\n" + text,
}


@pytest.mark.parametrize("text", [MTX, CSV], ids=["mtx", "csv"])
@pytest.mark.parametrize("saving", SAVINGS.values(), ids=SAVINGS)
def test_ways_of_saving_text(read, text, saving):
    assert np.array_equal(read(saving(text)), A)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_matrix])
@pytest.mark.parametrize("dtype", [int, float, complex])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
def test_what_scipy_writes(read, form, dtype, symmetry):
    B = (np.round(64 * random((5, 5), dtype, density=0.6)) / 8).astype(dtype)
    B = {"general": B[:3], "symmetric": B + B.T, "skew-symmetric": B - B.T}.get(
        symmetry, B + B.conj().T
    )
    assert np.array_equal(read(saved(scipy.io.mmwrite, form(B), symmetry=symmetry)), B)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (market("coordinate pattern symmetric", "2 2 2/1 1/2 1"), [[1, 1], [1, 0]]),
        (market("coordinate real symmetric", "2 2 1/1 2 5"), [[0, 5], [5, 0]]),
        (market("coordinate real general", "1 1 2/1 1 2/1 1 3"), [[5]]),
        (market("coordinate real general", "1 2 0"), [[0, 0]]),
        (market("coordinate integer general", "1 1 1/1 1 2.5"), [[2.5]]),
        (market("array real general", "2 1/0.1500-100/+.5E1"), [[0.15e-100], [5]]),
        (market("array real general", "2 1/1,234/0,5"), [[1.234], [0.5]]),
        ("1,2\n3,4\n", [[1, 2], [3, 4]]),
        ("1+2i,-3i\n4,5-1e-1j", [[1 + 2j, -3j], [4, 5 - 0.1j]]),
        ('"1,5","2"\n', [[1.5, 2]]),
        ("x;y;;\n1;2;;\n;;;\n", [[1, 2]]),
        ('"V1" "V2"\n"1" 5 6\n"2" 7 8\n', [[5, 6], [7, 8]]),
        ('"","V1"\n"1",5\n"2",7\n', [[5], [7]]),
        (pd.DataFrame(A).to_csv(), A),
        (pd.DataFrame(A).to_csv(sep="\t", decimal=","), A),
        (pd.DataFrame(A, columns=list("abc")).to_csv(index=False), A),
        (saved(np.savetxt, A * (1 - 1j), header="a remark"), A * (1 - 1j)),
        (saved(np.save, np.asfortranarray(A, ">f4")), A),
        (gzip.compress(saved(np.save, A)), A),
        (saved(np.savez_compressed, matrix=A), A),
        *(
            (saved(scipy.sparse.save_npz, scipy.sparse.csr_matrix(A).asformat(name)), A)
            for name in ("csr", "csc", "coo", "bsr", "dia")
        ),
    ],
    ids=lambda _: "",
)
def test_other_contents(read, text, expected):
    assert np.array_equal(read(text), expected)


@pytest.mark.parametrize(
    "text",
    [
        "1.5\n2\n",
        "1.5 2",
        "1.5, 2",
        "1,5\n2\n",
        "b\n1,5\n2,0\n",
        'Report\n""\nb\n1.5\n2\n',
        "1,5E+00\n2,0E+00\n",
        pd.Series([1.5, 2]).to_csv(),
        market("coordinate real general", "2 1 2/1 1 1.5/2 1 2"),
    ],
)
def test_vectors(read, text):
    assert read(text, vector=True).tolist() == [1.5, 2]


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        (MTX.replace(BANNER, ""), 1, "lacks a banner"),
        (MTX.replace("real", "reel"), 1, "reel in place of real"),
        (MTX.replace(" general", ""), 1, "nothing in place of general"),
        (market("array pattern general", "1 1"), 1, "cannot be a pattern"),
        (BANNER, 1, "ends before"),
        (MTX.replace("2 3 4", "2 3"), 3, "expected the sizes"),
        (MTX.replace("2 3 4", "2 -3 4"), 3, "expected the sizes"),
        (MTX.replace("2 3 4", "2 3 5"), 7, "ends after 4 entries, and line 3 declares 5"),
        (MTX.replace("2 3 4", "2 3 3"), 7, "too many"),
        (MTX.replace("2 3 4", "2 3 999999999999"), 7, "ends after 4"),
        (MTX + MTX, 10, "too many"),
        (MTX.replace("1 1 1.5", "0 1 1.5"), 4, "row must be a whole number from 1 to 2"),
        (MTX.replace("1 3 -20", "1 4 -20"), 5, "column must be"),
        (MTX.replace("1 3 -20", "1 2.5 -20"), 5, "column must be"),
        (MTX.replace("-20", "-20 1"), 5, "expected 3 numbers, for 'coordinate real'"),
        (MTX.replace("real", "complex"), 4, "expected 4 numbers"),
        (MTX.replace("real", "pattern"), 4, "expected 2 numbers"),
        (MTX.replace("-20", "2+1j"), 5, "written apart"),
        (MTX.replace("-20", "1e999"), 5, "too large"),
        *(
            (MTX.replace("-20", cell), 5, "not a finite number")
            for cell in ("nan", "-inf", "1_0", "20%", "(20)", "20-", "1e", "1-2", "1.2.3", "***")
        ),
        (MTX.replace("1234.5", "1,234.5"), 7, "decimals or thousands"),
        (MTX.replace("1234.5", "1\xa0234.5"), 7, "grouped in thousands"),
        (market("array real general", "2 1/1/1,234"), 4, "decimals or thousands"),
        (market("array real general", "2 2/1 2/3 4"), 3, "expected 1 number,"),
        (MTX.replace("general", "symmetric"), 3, "must be square"),
        (market("coordinate real symmetric", "2 2 2/2 1 5/1 2 5"), 4, "both triangles"),
        (market("array real symmetric", "2 2/1/2/2/3"), 6, "too many"),
        (market("coordinate real skew-symmetric", "2 2 1/1 1 5"), 3, "this diagonal"),
        (market("array complex hermitian", "1 1/1 1"), 3, "this diagonal"),
    ],
    ids=lambda _: "",
)
def test_faults_in_matrix_market(read, text, line, cause):
    with pytest.raises(reader.Unreadable, match=f"^cannot read .*A.mtx, line {line}: .*{cause}"):
        read(text.replace("\n", "\r\n"), "A.mtx")


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("1 2\n\n3\n", 3, "expected 2 numbers, as in line 1"),
        ("1\t\t2\n3\t4\t\n", 2, "expected 3 numbers"),
        ("1,2,3\n4,,6\n", 2, "a cell is empty"),
        ("1\n#N/A\n3\n", 2, "not a finite number"),
        (pd.Series([1, None, 3], name="b").to_csv(index=False), 3, "a cell is empty"),
        ('b\n""\n2\n', 2, "a cell is empty"),
        ("u,v,w\n1,2,\n3,4,\n", 2, "under 'w' is empty"),
        ("1\n2\0\n", 2, "zero byte"),
        ("NA\n2\n3\n", 1, "not a finite number"),
        ("l.5,2\n3.5,4\n", 1, "mixes words and numbers"),
        ("1,5\n2,5\n", 1, "one number or two"),
        ("1.5\n2 %\n", 2, "expected 1 number"),
        (pd.DataFrame(A).to_csv(index=False), 1, "header=False"),
    ],
)
def test_faults_in_tables(read, text, line, cause):
    with pytest.raises(reader.Unreadable, match=f"line {line}: .*{cause}"):
        read(text, vector=True)


def archive(file, name):
    if name == "tar":
        with tarfile.open(fileobj=file, mode="w:gz") as tar:
            tar.addfile(tarfile.TarInfo("A.mtx"))
    else:
        with zipfile.ZipFile(file, "w") as zipped:
            zipped.writestr(name, MTX)


def csr_file(indices, indptr):
    arrays = {"data": np.ones(len(indices)), "indices": np.array(indices, int), "indptr": indptr}
    return saved(np.savez, format="csr", shape=(2, 2), **arrays)


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        (b"", "no row of numbers"),
        (saved(archive, "tar"), "unpack it"),
        (saved(archive, "A.mtx"), "holds A.mtx; unpack"),
        (saved(archive, "xl/workbook.xml"), "save the sheet as CSV"),
        (saved(scipy.io.savemat, {"A": A}), "MATLAB"),
        (A.tobytes(), "is not Matrix Market"),
        (saved(np.savez, A=A, b=A[0]), "holds A, b; name one, as in data:A"),
        (saved(np.save, A) * 2, "more follows"),
        (saved(np.save, A.astype(str)), "not numbers"),
        (saved(np.save, scipy.sparse.csr_matrix(A)), "pickled.*save_npz"),
        (csr_file([0, 10**6], [0, 1, 2]), "damaged"),
        (csr_file([], [0, 10**6, 0]), "indptr"),
        ("# name: A\n# type: sparse matrix\n1 1 5\n", "Octave"),
    ],
    ids=lambda _: "",
)
def test_other_files_are_refused(read, contents, cause):
    with pytest.raises(reader.Unreadable, match=cause):
        read(contents)


def test_one_of_several_arrays(tmp_path):
    np.savez(tmp_path / "scan.npz", A=A, b=A[:, :1])
    np.save(tmp_path / "A.npy", A)
    assert np.array_equal(reader.read(tmp_path / "scan.npz:A"), A)
    assert np.array_equal(reader.read(tmp_path / "scan.npz:b", vector=True), A[:, 0])
    for name, cause in {"scan.npz:c": "holds A, b", "A.npy:A": "only a .npz"}.items():
        with pytest.raises(reader.Unreadable, match=cause):
            reader.read(tmp_path / name)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("Sensor 1\n2\n3\n", "all above line 2 as a heading"),
        ("1.5\n\n3\n", "no number, from line 2"),
        ("0,1,2\n3,4,5\n", "pandas' heading"),
        (pd.Series([1.5, 2.25]).to_csv(index=False), "pandas' heading"),
        (pd.DataFrame([[1.5, 2], [3, 4]]).to_csv(header=False), "pandas' index"),
    ],
)
def test_no_guess_is_silent(read, capsys, text, note):
    read(CSV)
    assert not capsys.readouterr().err
    read(text)
    assert note in capsys.readouterr().err


def test_a_folder_and_no_file(tmp_path):
    for path in (tmp_path, tmp_path / "absent"):
        with pytest.raises(reader.Unreadable, match="directory"):
            reader.read(path)


@pytest.mark.parametrize(
    "whole",
    [
        saved(scipy.io.mmwrite, scipy.sparse.coo_matrix(A), precision=8),
        gzip.compress(MTX.encode()),
        saved(np.save, A),
        saved(np.savez_compressed, A),
    ],
    ids=["mtx", "gz", "npy", "npz"],
)
def test_a_file_that_is_cut_anywhere_is_refused(read, whole):
    for length in range(len(whole.removesuffix(b"\n"))):
        with pytest.raises(reader.Unreadable):
            read(whole[:length], "A.mtx")


@pytest.mark.parametrize(
    ("cell", "value"),
    [("0.15+100", 0.15e100), ("-.15-100", -0.15e-100), ("1.+100", 1e100), ("0,15+100", 0.15e100)],
)
def test_fortran_exponents_without_a_letter(read, cell, value):
    assert read(f"{cell} 1\n2 3\n")[0, 0] == value
    assert read(market("array real general", f"1 1/{cell}"))[0, 0] == value


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("about 1.5\n2\n3\n", 1, "a word before it"),
        ("b\nca. 15\n2\n3\n", 2, "a word before it"),
        ("less than 2 4\n2 5\n", 1, "a word before it"),
        ("x=1.5,y=2.5\n2,3\n", 1, "a word before it"),
        (",0,1\n4,5,6\n7,8,9\n", 1, "first cell is empty"),
        (";0\n1,5;2\n", 1, "first cell is empty"),
        (",2,3\n4,5,6\n", 1, "a cell is empty"),
        ("a,b\n,2\n4,5\n", 2, "a cell is empty"),
        ("\t2\t3\n4\t5\t6\n", 1, "a cell is empty"),
        ("1 2020-100\n", 1, "not a finite number"),
    ],
)
def test_a_faulty_first_row_is_not_taken_for_a_heading(read, text, line, cause):
    with pytest.raises(reader.Unreadable, match=f"line {line}: .*{cause}"):
        read(text)
