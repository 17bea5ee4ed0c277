"""The public docstrings are complete, their examples run, and the reference pages follow them."""

import doctest
import inspect

import pytest
from matplotlib import pyplot

import flowgp
from flowgp import checks, registry
from flowgp.model.base import Estimator
from tools import docstrings, plugin_reference, reference
from tools.python_reference import arguments, exported, methods

NAMES = exported(flowgp) | exported(checks)
ESTIMATORS = [flowgp.FlowGPRegressor, flowgp.FlowGPClassifier]
METHODS = [method for cls in [*ESTIMATORS, Estimator] for method in methods(cls).values()]
SWEEPS = [flowgp.run_sweep, flowgp.load_results]


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


def listed(documented, section):
    return [name for key in docstrings.entries(documented, section) for name in key.split(", ")]


def run_examples(documented, names=None):
    """Run a docstring as a doctest, beginning with these variables, and return those it leaves."""
    name, file = documented.__qualname__, inspect.getfile(documented)
    test = doctest.DocTestParser().get_doctest(documented.__doc__, names or {}, name, file, None)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    assert not runner.run(test, out=report.append, clear_globs=False).failed, "".join(report)
    return test.globs


@pytest.mark.parametrize("public", [*NAMES.values(), *METHODS], ids=lambda each: each.__qualname__)
def test_a_docstring_gives_every_argument_and_what_is_returned(public):
    assert docstrings.description(public)
    assert sorted(p.lstrip("*") for p in listed(public, "param")) == sorted(
        p.name for p in arguments(public)
    )
    if inspect.isfunction(public):
        assert ("Returns:" in public.__doc__) == (public.__annotations__["return"] is not None)
    assert ">>>" in public.__doc__ or public in METHODS


@pytest.mark.parametrize("kind", registry.KINDS)
def test_a_built_in_plugin_describes_every_option(kind):
    for name, factory in plugin_reference.built_in(kind).items():
        options = {p.name for p in registry.parameters(kind, factory)}
        assert docstrings.description(factory), name
        assert options <= plugin_reference.meanings(factory).keys(), name


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_examples_of_an_estimator_run_and_its_attributes_are_described(estimator):
    names = run_examples(estimator)
    fitted = {name for name in vars(names["model"]) if name.endswith("_")}
    assert fitted == set(listed(estimator, "attribute")) - {"estimators_"}
    shared = methods(Estimator) if estimator is flowgp.FlowGPRegressor else {}
    for method in (methods(estimator) | shared).values():
        run_examples(method, names)


@pytest.mark.parametrize("name", [n for n in NAMES if NAMES[n] not in [*ESTIMATORS, *SWEEPS]])
def test_the_other_examples_run(name):
    run_examples(NAMES[name])


@pytest.mark.slow
def test_the_examples_of_sweeps_run():
    for function in SWEEPS:
        run_examples(function)


def test_the_committed_pages_are_up_to_date():
    reference.check()


@pytest.mark.slow
def test_a_stale_page_fails_the_check_until_it_is_refreshed(tmp_path, monkeypatch):
    monkeypatch.setattr(reference, "FOLDER", tmp_path)
    reference.refresh()
    (tmp_path / "python.md").write_text("# Edited by hand\n")
    with pytest.raises(SystemExit, match=r"date: docs/reference/python\.md\. Run `make docs`"):
        reference.check()
    reference.refresh()
    reference.check()
