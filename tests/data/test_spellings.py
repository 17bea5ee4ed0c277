import warnings

import numpy as np
import pandas as pd
import pytest

from flowgp import load
from flowgp.data.conventions import Conventions
from flowgp.data.preprocess import Preprocessor
from flowgp.errors import FlowGPWarning
from tests.support import ROOT


def fit(counts, **conventions):
    """The preprocessor, the encoded rows and the notes."""
    x = pd.DataFrame({"c": np.repeat(list(counts), list(counts.values()))})
    with warnings.catch_warnings(record=True, action="always") as told:
        fitted = Preprocessor.fit(x, np.arange(len(x)), "standard", Conventions(**conventions))
        encoded = fitted.transform(x)
    return fitted, encoded, "\n".join(str(note.message) for note in told)


def test_a_rare_spelling_is_the_usual_one_and_the_rest_get_a_remark():
    counts = {"Medium": 12, "MEDIUM": 2, "Medium.": 1, "Very low": 4, "Very  Low": 1}
    fitted, encoded, notes = fit(counts)
    assert fitted.levels("c") == ["Medium", "Medium.", "Very low"]
    assert encoded.sum(axis=0).tolist() == [14, 1, 5]
    assert fitted.imputed.tolist() == [0.7, 0.05, 0.25]
    assert notes.count("'MEDIUM' for 'Medium' in 'c'") == 1
    assert "kept apart: 'Medium', 'Medium.' in 'c'" in notes
    assert len(fit(counts, merge_spellings=False)[0].levels("c")) == 5


@pytest.mark.parametrize(
    "counts",
    [
        {"AA": 10, "Aa": 10, "aa": 10},
        {"AA": 90, "Aa": 9, "aa": 1},
        {"AABB": 30, "AaBb": 2},
        {"AB": 30, "Ab": 20, "ab": 1},
        {"Medium": 10, "medium": 8},
    ],
)
def test_genotypes_and_common_spellings_stay_apart(counts):
    fitted, _, notes = fit(counts)
    assert fitted.levels("c") == sorted(counts)
    assert "kept apart" in notes and "Took" not in notes


def test_levels_that_really_differ_get_no_note():
    assert not fit({"A+": 9, "A-": 2, "A": 2, "v1.5": 9, "v15": 2, "<5": 9, ">5": 2})[2]


def test_an_unseen_spelling_finds_its_level_unless_case_matters():
    counts = {"Medium": 5, "no": 5, "AA": 5, "Na": 5}
    x = pd.DataFrame({"c": ["me dium", "Ｍedium", "NO", "aa", "Medium.", "NA"]})
    with pytest.warns(FlowGPWarning) as told:
        encoded = fit(counts)[0].transform(x)
    assert encoded[:5].tolist() == [[0, 1, 0, 0]] * 2 + [[0, 0, 0, 1]] + [[0, 0, 0, 0]] * 2
    assert encoded[5].tolist() == [0.25] * 4
    assert "'NO' for 'no'" in str(told[0].message) and "'c=aa'" in str(told[1].message)


def test_a_released_model_keeps_its_levels_apart():
    encoding = load(ROOT / "tests/released/model-1.flowgp").preprocessor_
    rows = pd.DataFrame({"dose": 0.0, "age": 30, "kind": ["a", "A"]})
    assert encoding.transform(rows)[:, 2:].tolist() == [[1, 0], [0, 0]]
