from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep.io.delimited import parse_table
from spreadlayer.sweep.io.textfile import read_text

VALUES = [[0.5, 1234.5], [1.5, -2.25], [2.5, 3e36]]
BODY = "0.5,1234.5\n1.5,-2.25\n2.5,3e36\n"
GERMAN = BODY.replace(",", ";").replace(".", ",")
SPACED = BODY.replace(",", "   ")


@pytest.fixture(scope="module")
def read_text_table(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read_text_table(text, **options):
        path.write_text(text, encoding="utf-8")
        return parse_table(read_text(path), str(path), [], **options)

    return read_text_table


def read_values(table):
    return table.read_numbers(range(table.width))[1].tolist()


@pytest.mark.parametrize(
    "text",
    [
        "t,L\n" + BODY,
        "t;L\n" + GERMAN,
        "sep=;\nt;L\n" + GERMAN,
        "t\tL\n" + GERMAN.replace(";", "\t"),
        "t L\n" + GERMAN.replace(";", " "),
        "t|L\n" + BODY.replace(",", "|"),
        "t, L\n" + BODY.replace(",", ", "),
        "t,\tL\n" + BODY.replace(",", ",\t"),
        "  t    L\n----- -----\n" + SPACED,
        "t\tL\n0.5\t1234.5\n1.5 \t -2.25\n2.5 3e36\n",
        "# made on Monday\n# t L\n" + SPACED,
        "% t;L\n" + GERMAN,
        "Light curve, run 3\nExposure,1200\n\nt,L\n\n" + BODY + "\n,\n  \n",
        "Observer 45 deg at 10 kpc\nt L\n" + SPACED + "End of the data\n",
        '"# a comment, quoted",,\nTitle,,\nt,L,\n' + BODY.replace("\n", ",\n") + "Source: me,,\n",
        "t,L\n-,-\n" + BODY,
        "2025 run\nt L\n" + SPACED,
        "READ SERR 2\n! t L\n" + SPACED,
        "t\t\tL\n0.5\t1234.5\n1.5\t\t-2.25\n2.5\t3e36\n",
        "".join(f'"{line}"\n' for line in ["t,L", *BODY.split()]),
        "".join(f"{line};;\n" for line in ["t,L", *BODY.split()]),
        "t,L\n0.5,1234.5\nt,L\n1.5,-2.25 # odd\n2.5,3e36\x1a",
        '```csv\n"t","L"\n"0.5","1,234.5"\n"1.5","(2.25)"\n"2.5","3.0D+36"\n```\n',
        "t;L\n0,5;1.234,5\n1,5;−2,25\n2,5;3×10³⁶\n",
        "t;L\n0,5;1\u202f234,5\n1,5;2,25-\n2,5;3E+36\n",
        "t;L\n0,5;1'234.5\n1,5;'-2.25\n２,５;3 x 10^36\n",
    ],
)
def test_format_variants_give_the_same_table(read_text_table, text):
    table = read_text_table(text)
    assert table.names == ("t", "L")
    assert read_values(table) == VALUES


@pytest.mark.parametrize("text", [BODY, GERMAN, "A title of several words\n" + SPACED])
def test_table_without_header_has_no_names(read_text_table, text):
    table = read_text_table(text)
    assert table.names == () and read_values(table) == VALUES


@pytest.mark.parametrize(
    "text",
    [
        "t (ms),L [erg/s]\n" + BODY,
        "t,L\nms,erg/s\n" + BODY,
        '"t\n(ms)","L\n(erg/s)"\n' + BODY,
        "t (ms) L (erg/s)\n" + SPACED,
        "t L\n[ms] [erg/s]\n" + SPACED,
        "#  t, ms    L, erg/s\n" + SPACED,
    ],
)
def test_units_are_parsed_from_header(read_text_table, text):
    table = read_text_table(text)
    assert (table.names, table.units) == (("t", "L"), ("ms", "erg/s"))
    assert read_values(table) == VALUES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows"),
        ("t,L\n", "no rows of numbers"),
        ("t,L\nO.1,5\n" + BODY, "line 2, column t: 'O.1' is not a finite number"),
        ("0.1,five\n" + BODY, "line 1, column column_2: 'five'"),
        ("t,L\n" + BODY + "3,#DIV/0!\n", "line 5, column L: '#DIV/0!'"),
        ("t,L\n" + BODY + "#REF!,3\n", "line 5, column t: '#REF!'"),
        ("t,L\n" + BODY + "3,inf\n", "line 5, column L: 'inf'"),
        ("t,L\n" + BODY + "3 ms,1\n", "unit belongs in the header"),
        ("t,L\n2025-01-31 12:00,1\n", "is a date"),
        ("t,L\n" + BODY + "3.5\n", "line 5 has 1 cell but"),
        ("t,L\n" + BODY + "3,5,1\n", "line 5 has 3 cells"),
        ("t,L\n" + BODY + "second part\n" + BODY, "line 5 .* interrupts"),
        ("t,L\n0,5,1,25\n1,5,2,25\n", "also decimal marks"),
        ("t;L\n" + GERMAN + "3,5;1.5\n", "does not fit the decimal comma"),
        ("t;L\n1;1,234\n2;2,345\n", "line 2: '1,234' could have"),
        ("t;L\n1;1.234\n2;2.345\n", "line 2: '1.234' could have"),
        ("1," * 20_000, "longer than"),
    ],
)
def test_errors_name_line_and_cause(read_text_table, text, message):
    with pytest.raises(SpreadlayerError, match=f"table.csv: .*{message}"):
        read_values(read_text_table(text))


def test_ambiguous_decimal_mark_is_resolved_by_option_or_other_cells(read_text_table):
    assert read_values(read_text_table("1;1,234\n", decimal="comma")) == [[1, 1.234]]
    assert read_values(read_text_table("1;1,234\n", decimal="point")) == [[1, 1234]]
    assert read_values(read_text_table("1;1,234\n2;0,5\n")) == [[1, 1.234], [2, 0.5]]
    table = read_text_table("0,5;1.234\n")
    assert read_values(table) == [[0.5, 1234]] and "thousands" in table.notes[0]


def test_records_preserve_text_cells(read_text_table):
    table = read_text_table(
        "Runs for 2025;;\nName;MDOT (g/s);turn on\n3LR, tilted;6,3e22;0,5 ms\nplain run;;\n",
        expect=["name", "mdot", "turn_on"],
    )
    assert table.units == ("", "g/s", "")
    assert list(table.iter_records()) == [
        (3, {"Name": "3LR, tilted", "MDOT": "6.3e22", "turn on": "0.5 ms"}),
        (4, {"Name": "plain run"}),
    ]
    assert list(read_text_table("turn_on\n3 ms\n", expect=["turn_on"]).iter_records()) == [
        (2, {"turn_on": "3 ms"})
    ]
    with pytest.raises(SpreadlayerError, match="given twice"):
        list(read_text_table("mdot,MDOT\n1,2\n", expect=["mdot"]).iter_records())
    with pytest.raises(SpreadlayerError, match="no row names the columns"):
        read_text_table("1,2\n", expect=["mdot"])


@settings(max_examples=100)
@given(
    st.lists(st.tuples(*[st.floats(-1e300, 1e300)] * 3), min_size=1, max_size=6),
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    st.booleans(),
)
def test_floats_round_trip_exactly(read_text_table, rows, style, has_header):
    delimiter, mark = style
    lines = [delimiter.join(f"{x:.16e}".replace(".", mark) for x in row) for row in rows]
    table = read_text_table("\n".join([delimiter.join("abc")] * has_header + lines))
    np.testing.assert_array_equal(read_values(table), rows)


@settings(max_examples=300)
@given(st.text('012 ,;.\t\n\n"#-e(t)', max_size=40), st.sampled_from([(), ("t",)]))
def test_arbitrary_text_is_parsed_or_rejected_with_a_message(read_text_table, text, expect):
    with suppress(SpreadlayerError):
        table = read_text_table(text, expect=expect)
        assert all(len(row) == table.width for row in read_values(table))
