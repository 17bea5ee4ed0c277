import subprocess
import sys
from pathlib import Path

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


def test_each_column_is_shown_with_its_kind_missing_count_and_values(table, capsys):
    with pytest.warns(FlowGPWarning, match="1 row without"):
        main([table, "--target", "yield", "--missing", "ND", "--categorical", "lot"])
    assert capsys.readouterr().out.splitlines() == [
        "4 rows, 5 columns",
        "",
        "name      kind        use        missing  range or levels",
        "id        identifier  left out   0        3 different values",
        "[b]t\\x1b  number      covariate  1        -3 to 1.5",
        "lot       category    covariate  0        2 levels: '1', '2'",
        "flat      constant    left out   0        7",
        "Yield     number      target     1        10 to 30",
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
    command = [sys.executable, "-c", script, table, "--missing=ND", "--target=id"]
    assert subprocess.check_output(command, text=True).endswith("set()\n")


def test_times_spellings_and_units_are_shown_as_a_fit_takes_them(tmp_path, capsys):
    sizes = ["Big", "Big", "Big", "BIG", "Small", "Small"]
    rows = [f"{k // 2},0:0{k}:00,202{k}-01-01,2024-01-1{k},{sizes[k]}\n" for k in range(6)]
    (path := tmp_path / "table.csv").write_text("plot,took,day,sent,size\n" + "".join(rows))
    with pytest.warns(FlowGPWarning) as told:
        main([str(path), "--groups", "plot", "--dates", "day"])
    assert "'BIG' for 'Big'" in str(told[0].message) and "--dates NAME" in str(told[1].message)
    assert capsys.readouterr().out.splitlines()[3:] == [
        "plot  category  groups     0        3 units",
        "took  duration  covariate  0        0 to 300 seconds",
        "day   date      covariate  0        2020-01-01 to 2025-01-01",
        "sent  date      left out   0",
        "size  category  covariate  0        2 levels: 'Big', 'Small'",
    ]


OUTCOMES = "t,dose,sick,n,grade\n" + "".join(
    f"{1 + k % 3},{k},{['no', 'Yes', 'yes'][(k > 9) + (k > 10)]},"
    f"{k * k % 11 // (1 + k % 4)},{'abc'[k % 3]}\n"
    for k in range(20)
)


@pytest.mark.parametrize(
    ("flags", "shown", "said"),
    [
        (
            "--target sick",
            ["sick category target 0 2 levels: 'no', 'yes'"],
            ["'Yes' for 'yes'", "likelihood=bernoulli.", "one is 'yes'", "read off 'dose' alone"],
        ),
        ("--target grade", ["3 levels: 'a', 'b', 'c'"], ["3 classes", "model.positive_class="]),
        ("--target n", ["n number target 0 0 to 9"], ["negative_binomial"]),
        ("--target n --exposure T", ["t number exposure 0 1 to 3"], ["negative_binomial"]),
        ("--target dose --noise-sd t --drop sick", ["t number noise_sd"], []),
        (
            "--target n --target t --drop sick",
            ["t number target", "n number target"],
            [],
        ),
        ("--target n --exposure dose", [], ["Error", "'dose' is '0' on line 2"]),
        ("--target sick --exposure t", [], ["Error", "not numeric"]),
        ("--target n --target sick", [], ["Error", "'sick' is not numeric"]),
        ("--target n --target dose --noise-sd t", [], ["Several outputs do not support noise_sd"]),
    ],
)
def test_each_kind_of_target_is_shown_with_the_likelihood_for_it(cli, table, flags, shown, said):
    Path(table).write_text(OUTCOMES)
    ran = cli("inspect", table, *flags.split())
    assert all(line in " ".join(ran.out.split()) for line in shown), ran.out
    assert all(words in ran.err for words in said) and bool(ran.err) == bool(said), ran.err
    assert ran.code == (not shown)
