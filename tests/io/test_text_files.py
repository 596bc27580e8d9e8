import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.problems import rayleigh
from wpcn_jax import io

GAINS = rayleigh(6, 3)
NAMES = ["near", "mid", "far"]


def table(values=GAINS, separator=",", cell=repr):
    return "".join(separator.join(cell(v) for v in row) + "\n" for row in values.tolist())


def with_comma(value):
    return f"{value:.16E}".replace(".", ",")


def frame():
    return pd.DataFrame(GAINS, columns=NAMES)


@pytest.fixture
def read(tmp_path):
    def read_content(content, name="gains.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return io.read_channel_file(tmp_path / name, **options)

    return read_content


HEADED = "near,mid,far\n" + table()
FORMS = {
    "semicolons": table(separator=";"),
    "tabs": table(separator="\t"),
    "aligned spaces": table(separator="   ", cell=lambda v: f"  {v!r}"),
    "comma and space": table(separator=", "),
    "decimal commas": table(separator=";", cell=with_comma),
    "decimal commas, tabs": table(separator="\t", cell=with_comma),
    "decimal commas, spaces": table(separator=" ", cell=with_comma),
    "quoted decimal commas": table(cell=lambda v: f'"{with_comma(v)}"'),
    "quoted": table(cell=lambda v: f'"{v!r}"'),
    "Fortran exponents": table(cell=lambda v: f"{v:.16e}".replace("e", "D")),
    "typographic minus": table().replace("-", "\N{MINUS SIGN}"),
    "byte-order mark": table().encode("utf-8-sig"),
    "UTF-16": HEADED.encode("utf-16"),
    "UTF-16 unmarked": HEADED.encode("utf-16-be"),
    "Windows code page": ("Nähe,Größe,fern\n" + table()).encode("cp1252"),
    "CRLF": HEADED.replace("\n", "\r\n"),
    "CR": HEADED.replace("\n", "\r"),
    "no last line end": HEADED.rstrip(),
    "title": "Gains at 2.4 GHz, run 3\n\n" + HEADED,
    "padded title": "Run 3,,\n,,\n" + HEADED,
    "title over spaces": "Channel gains 2024\nnear mid far\n" + table(separator=" "),
    "units row": "near,mid,far\n[W/W],[W/W],[W/W]\n" + table(),
    "Excel hint": "sep=;\n" + table(separator=";"),
    "comments": "# made here\n% 1, 2, 3\n" + table().replace("\n", " # ok\n", 1) + "# end\n",
    "blank rows": "\n" + table().replace("\n", "\n\n,,\n  \n"),
    "trailing separators": HEADED.replace("\n", ",\n"),
    "left margin": "".join(f",{line}\n" for line in HEADED.splitlines()),
    "quoted after a space": table(separator=", ", cell=lambda v: f'"{v!r}"'),
    "legend": HEADED + "\nnear: 5 m away, in 2024\n",
    "footer": HEADED + "Source: own measurement\n",
    "JSON": str(GAINS.tolist()),
    "title above pandas": "Run 3,a,b\n" + pd.DataFrame(GAINS).to_csv(index=False),
    "gzip": gzip.compress(table().encode()),
    "pandas": pd.DataFrame(GAINS).to_csv(),
    "pandas, tabs": pd.DataFrame(GAINS).to_csv(sep="\t"),
    "pandas, no index": pd.DataFrame(GAINS).to_csv(index=False),
    "pandas, names": frame().to_csv(),
    "pandas, European": frame().to_csv(sep=";", decimal=","),
    "pandas, dates": frame().set_index(pd.date_range("2024-01-01", periods=6)).to_csv(),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_read_like_a_clean_file(read, form):
    np.testing.assert_array_equal(read(FORMS[form]).gains, GAINS)


@pytest.mark.parametrize("name", ["g.tsv", "g.txt", "g.dat", "g", "G.CSV"])
def test_savetxt_under_any_name(tmp_path, name):
    np.savetxt(tmp_path / name, GAINS, header="near mid far")
    channels = io.read_channel_file(tmp_path / name)
    np.testing.assert_array_equal(channels.gains, GAINS)
    assert channels.names == NAMES


@pytest.mark.parametrize(
    "content",
    [
        table(GAINS[:, :1]),
        table(GAINS[:, :1], cell=with_comma),
        pd.Series(GAINS[:, 0]).to_csv(),
        'Run\n""\nh\n' + table(GAINS[:, :1]),
    ],
    ids=["plain", "decimal comma", "pandas", "title"],
)
def test_a_single_column_is_one_node(read, content):
    np.testing.assert_array_equal(read(content).gains, GAINS[:, :1])


@pytest.mark.parametrize("above", ["%%%%", "% gains %", "%;a", "Gains\nfc = 2.4e9\nh"])
def test_a_comment_or_a_title_is_no_unit_and_no_data(read, above):
    np.testing.assert_array_equal(read(f"{above}\n{table(GAINS[:, :1])}").gains, GAINS[:, :1])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le"])
def test_names_in_other_scripts(read, encoding):
    names = ["\u0423\u0437\u0435\u043b1", "\u03b7 (\u03bc)", "\u8282\u70b9"]
    assert read(f"{','.join(names)}\n{table()}".encode(encoding)).names == names


def test_many_rows_with_decimal_commas(read):
    text = table(gains := rayleigh(1200, 3), separator=";", cell=with_comma)
    np.testing.assert_array_equal(read(text).gains, gains)
    with pytest.raises(ValueError, match="one decimal mark"):
        read(text + "1.234;1,5;1,5\n")


def test_short_decimal_commas(read):
    np.testing.assert_array_equal(read("1,5E-06\n2,5E-06\n").gains, [[1.5e-6], [2.5e-6]])
    assert read("3,5\n2,5\n", decimal="comma").gains.tolist() == [[3.5], [2.5]]
    assert read("3,5\n2,5\n", decimal="point").gains.tolist() == [[3, 5], [2, 5]]


def test_units(read):
    np.testing.assert_allclose(read(table(10 * np.log10(GAINS)), unit="db").gains, GAINS)
    np.testing.assert_allclose(read(table(np.sqrt(GAINS)), unit="amplitude").gains, GAINS)
    coefficients = np.sqrt(GAINS) * np.exp(1j * np.arange(18).reshape(6, 3))
    for cell in (repr, lambda h: f"{h.real!r}{h.imag:+.17g}i"):
        channels = read(table(coefficients, cell=cell))
        np.testing.assert_allclose(channels.gains, GAINS)
        assert "|h|^2" in channels.summary


@pytest.mark.parametrize("columns", [["far", "NEAR"], [5, 3], ["5", "near"]])
def test_a_log_with_other_columns(read, columns):
    log = 10 * np.log10(frame() * 2) + 30
    log.insert(0, "time", pd.date_range("2024-01-01 10:00", periods=6, freq="s"))
    log.insert(1, "label", "walk, slow")
    channels = read(log.to_csv(index=False), columns=columns, tx_power="2 W")
    np.testing.assert_allclose(channels.gains, GAINS[:, [2, 0]])
    assert channels.names == ["far", "near"]


def test_the_summary_says_what_was_understood(read):
    summary = read("Title\n\n" + frame().to_csv()).summary
    mean = f"{10 * np.log10(GAINS.mean()):.1f} dB"
    for part in ("6 epochs x 3 nodes", "linear", mean, "line 1 is", "1 blank", "index column"):
        assert part in summary


def test_layout(read):
    wide = rayleigh(3, 80)
    np.testing.assert_array_equal(read(table(wide), layout="nodes-by-epochs").gains, wide.T)
    np.testing.assert_array_equal(read(table(wide), layout="epochs-by-nodes").gains, wide)


def spoilt(cell, row=2, column=1):
    cells = [[repr(v) for v in line] for line in GAINS.tolist()]
    cells[row][column] = cell
    return "# note\r\n\r\n" + "".join(",".join(line) + "\r\n" for line in cells)


WIDE, ALL = rayleigh(3, 80), {"columns": NAMES}
BY_OPTION = {
    "decibels": (table(10 * np.log10(GAINS)), "--unit db", {"unit": "db"}, GAINS),
    "path loss": (table(-10 * np.log10(GAINS)), "--unit loss-db", {"unit": "loss-db"}, GAINS),
    "wide": (table(WIDE), "--layout nodes-by-epochs", {"layout": "nodes-by-epochs"}, WIDE.T),
    "counter": (frame().rename_axis("epoch").to_csv(), "'epoch'.*--columns", ALL, GAINS),
    "time stamp": (frame().assign(at=1.7e9 + np.arange(6) ** 2).to_csv(), "--columns", ALL, GAINS),
    "unnamed counter": (
        frame().to_csv(header=False),
        "column 1 looks like a counter.*--columns",
        {"columns": "2-4"},
        GAINS,
    ),
    "labels": (frame().assign(site="roof").to_csv(index=False), "column 4.*--columns", ALL, GAINS),
    "flags": (frame().assign(ok=True).to_csv(), "True is no gain.*--columns", ALL, GAINS),
    "comma or columns": ("3,5\n2,5\n", "--decimal comma", {"decimal": "comma"}, [[3.5], [2.5]]),
    "zero or header": ("0\n" + table(GAINS[:, :1]), "--header", {"header": True}, GAINS[:, :1]),
}


@pytest.mark.parametrize("name", BY_OPTION)
def test_refusals_that_an_option_mends(read, name):
    content, message, options, expected = BY_OPTION[name]
    with pytest.raises(ValueError, match=f"gains.csv.*{message}"):
        read(content)
    np.testing.assert_allclose(read(content, **options).gains, expected, 1e-14)


WITHOUT_ROW_3 = np.delete(GAINS, 2, axis=0)
BY_DELETING = {
    "empty cell": (spoilt(""), 5, "2: the cell is empty", WITHOUT_ROW_3),
    "NaN": (spoilt("NaN"), 5, "2: nan", WITHOUT_ROW_3),
    "text": (spoilt("n/a"), 5, "2: 'n/a'", WITHOUT_ROW_3),
    "text in the first row": (spoilt("oops", 0, 0), 3, "1: 'oops'", GAINS[1:]),
    "gap in the first row": (spoilt("", 0, 0), 3, "1", GAINS[1:]),
    "spreadsheet error": (spoilt("#N/A", 2, 0), 5, "1: '#N/A'", WITHOUT_ROW_3),
    "negative": (spoilt("-1e-9"), 5, "2: -1e-09 is negative", WITHOUT_ROW_3),
    "short row": (table() + "1e-6,1e-6\n", 7, "3.*short", GAINS),
    "long row": (spoilt("1e-6,1e-6"), 5, "4", WITHOUT_ROW_3),
    "missing in one column": ('h\n1e-6\n""\n2e-6\n', 3, "1", [[1e-6], [2e-6]]),
}


@pytest.mark.parametrize("name", BY_DELETING)
def test_refusals_that_name_the_line_to_delete(read, name):
    content, line, message, expected = BY_DELETING[name]
    with pytest.raises(ValueError, match=f"gains.csv: line {line}, column {message}"):
        read(content)
    lines = content.splitlines(keepends=True)
    np.testing.assert_array_equal(read("".join(lines[: line - 1] + lines[line:])).gains, expected)


BY_SAVING_AGAIN = {
    "empty column": ("a,b,c\n1e-6,2e-6,\n1e-6,2e-6,\n", "line 2, column 3: the cell is empty"),
    "empty second column": ("a,b\n1e-6,\n2e-6,\n", "line 2, column 2: the cell is empty"),
    "two decimal marks": ("1,5e-6;2.5e-6\n1,5e-6;2.5e-6\n", "one decimal mark"),
    "commas for both": (table(cell=with_comma), "semicolons"),
    "cut short": (table()[:-8], "truncated"),
    "empty": ("", "empty"),
    "only comments": ("# nothing\n", "empty"),
    "only a header": ("a,b\n", "no numbers"),
    "binary": (bytes(range(256)), "unknown"),
    "Octave variables": ("# name: a\n1 2\n# name: b\n3 4\n", "save -v7"),
}


@pytest.mark.parametrize("name", BY_SAVING_AGAIN)
def test_files_that_must_be_saved_again(read, name):
    content, message = BY_SAVING_AGAIN[name]
    with pytest.raises(ValueError, match=f"gains.csv.*{message}"):
        read(content)
    np.testing.assert_array_equal(read(table(separator=";", cell=with_comma)).gains, GAINS)


@settings(max_examples=400)
@given(
    data=st.data(),
    shape=st.tuples(st.integers(1, 8), st.integers(1, 4)),
    style=st.sampled_from(["{:.17g}", "{:.1E}", "{:.3e}", "{:.9f}", "{:g}", "{:.0f}"]),
    scale=st.sampled_from([1e-6, 1, 1000]),
    separator=st.sampled_from([",", ";", "\t", " ", ", ", "  "]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_random_dialects_are_read_equal_or_refused(
    tmp_path_factory, data, shape, style, scale, separator, encoding, line_end
):
    def maybe():
        return data.draw(st.booleans())

    values = rayleigh(*shape, seed=data.draw(st.integers(0, 999))) * 1e6 * scale
    cells = [[style.format(v) for v in row] for row in values]
    expected = np.array(cells, float)
    decimal_comma, indexed = maybe(), separator.strip() and maybe()
    quoted = maybe() or (decimal_comma and "," in separator and (shape[1] > 1 or indexed))
    cells = [[c.replace(".", ",") if decimal_comma else c for c in row] for row in cells]
    cells = [[f'"{c}"' if quoted else c for c in row] for row in cells]
    if maybe():
        cells.insert(0, [f"nœud{j}" for j in range(shape[1])])
        if indexed:
            cells = [[str(i - 1) if i else "", *row] for i, row in enumerate(cells)]
    lines = [separator.join(row) for row in cells]
    if maybe():
        lines.insert(
            data.draw(st.integers(0, len(lines))), data.draw(st.sampled_from(["", "# 1,2", "% x"]))
        )
    if maybe():
        lines.insert(0, data.draw(st.sampled_from(["Gains", "Run 3", "Gains, at 2.4 GHz"])))
    path = tmp_path_factory.getbasetemp() / "dialect.txt"
    path.write_bytes((line_end.join(lines) + line_end * maybe()).encode(encoding))
    try:
        gains = io.read_channel_file(path, unit="linear").gains
    except ValueError:
        # Refusing is no way out for an ordinary table.
        assert not (scale == 1e-6 and style == "{:.17g}" and min(shape) > 2)
    else:
        assert gains.tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("text", "watts"),
    [
        ("1", 1),
        ("500mW", 0.5),
        (" 500 mw ", 0.5),
        ("10uW", 1e-5),
        ("10 \N{MICRO SIGN}W", 1e-5),
        ("10\N{NO-BREAK SPACE}\N{GREEK SMALL LETTER MU}W", 1e-5),
        ("-90 dBm", 1e-12),
        ("\ufeff\N{MINUS SIGN}90DBM", 1e-12),
        ("0 dBW", 1),
        ("0,5 W", 0.5),
        ("1e-3kW", 1),
    ],
)
def test_typed_powers(text, watts):
    assert io.parse_power(text) == watts


@pytest.mark.parametrize("text", ["500MW", "5 Mw", "3 dB", "1,000 W", "", "watts", "nan", "1 2"])
def test_doubtful_powers_are_refused(text):
    with pytest.raises(ValueError, match=repr(text)):
        io.parse_power(text)
