import pytest

from rse_grid.delimited import read_table
from rse_grid.errors import InputError


def numbers(path):
    table = read_table(path, key="bus", limit_mb=1)
    return [table.number(line, "h_s", cells["h_s"]) for line, cells in table.rows]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("bus,h_s\n1,1234.5\n2,0.25\n", "utf-8"),
        ("Bus;H s\r\n1;1.234,5\r\n;\r\n2;0,25", "utf-8-sig"),
        ("Data for each bus\n\nbus\th_s\n1\t1 234.5\n2\t2.5e-1\n", "utf-16"),
        ('sep=,\n,bus, h_s,\n0,1, "1,234.5",\n# a remark\n1,2, .25,\n', "utf-8"),
        ("# bus by bus\n# bus h_s\n1 1234.5\n#7 9\n2 0.25\n", "utf-8"),
        ("bus,name,h_s\n1,Süd,1234.5\n2,Öst,0.25\n", "cp1252"),
        ("bus   h_s\n  1  1234.5\n  2  0.25\n", "utf-8"),
    ],
)
def test_saved_forms_read_alike(write, text, encoding):
    assert numbers(write("t.csv", text, encoding)) == [1234.5, 0.25]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("bus;h_s\n1;1,234\n", "line 2: h_s is '1,234', where the mark could"),
        ("bus;h_s\n1;1,5\n2;2.5\n", "line 2: h_s is '1,5'"),
        ("bus,h_s\n1,1,5\n", "line 2 has 3 cells"),
        ("bus,h_s\n1,1_0\n", "not a plain number"),
        ("bus,h_s,H_s\n1,1,1\n", "appears twice"),
        ("h_s,bus\n#DIV/0!,1\n", "line 2: h_s is '#DIV/0!'"),
        ("1,5\n", "no header"),
    ],
)
def test_doubtful_tables_are_refused(write, text, message):
    with pytest.raises(InputError, match=message):
        numbers(write("t.csv", text))
