import subprocess
import sys

import pytest

from flowgp.cli.inspect import main
from flowgp.errors import FlowGPError, FlowGPWarning

CONTENT = """id;[b]t\x1b;lot;flat;Yield
a;1,5;1;7;10
b;ND;2;7;20
c;-3;1;7;30
d;2;2;7;
"""


@pytest.fixture
def table(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text(CONTENT)
    return str(path)


def test_each_column_is_shown_with_its_kind_gaps_and_values(table, capsys):
    with pytest.warns(FlowGPWarning, match="1 row without"):
        main([table, "--target", "yield", "--missing", "ND", "--categorical", "lot"])
    assert capsys.readouterr().out.splitlines() == [
        "4 rows, 5 columns",
        "",
        "name      kind        use        gaps  range or levels",
        "id        identifier  left out   0     3 different values",
        "[b]t\\x1b  number      covariate  1     -3 to 1.5",
        "lot       category    covariate  0     2 levels: '1', '2'",
        "flat      constant    left out   0     7",
        "Yield     number      target     1     10 to 30",
    ]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "'ND' on line 3.*--missing"),
        (["--missing", "ND", "--target", "flat"], "'flat' is constant"),
        (["--decimal", "dot"], "--decimal 'dot'.*'point' or 'comma'"),
        (["--header-row", "-1"], "--header-row '-1'"),
    ],
)
def test_faults_are_explained(table, flags, message):
    with pytest.raises(FlowGPError, match=message):
        main([table, *flags])


def test_nothing_slow_is_imported(table):
    script = (
        "import sys; from flowgp.cli.inspect import main; main(sys.argv[1:]);"
        "print({'torch', 'sklearn', 'scipy', 'openpyxl'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", script, table, "--missing", "ND"]
    assert subprocess.check_output(command, text=True).endswith("set()\n")


def test_times_spellings_and_units_are_shown_as_a_fit_takes_them(tmp_path, capsys):
    sizes = ["Big", "Big", "Big", "BIG", "Small", "Small"]
    rows = [f"{k // 2},0:0{k}:00,202{k}-01-01,2024-01-1{k},{sizes[k]}\n" for k in range(6)]
    (path := tmp_path / "table.csv").write_text("plot,took,day,sent,size\n" + "".join(rows))
    with pytest.warns(FlowGPWarning) as told:
        main([str(path), "--groups", "plot", "--dates", "day"])
    assert "'BIG' for 'Big'" in str(told[0].message) and "--dates NAME" in str(told[1].message)
    assert capsys.readouterr().out.splitlines()[3:] == [
        "plot  category  groups     0     3 units",
        "took  duration  covariate  0     0 to 300 seconds",
        "day   date      covariate  0     2020-01-01 to 2025-01-01",
        "sent  date      left out   0",
        "size  category  covariate  0     2 levels: 'Big', 'Small'",
    ]
