"""The reference is generated from the docstrings, so they must keep up with the code."""

import doctest
import inspect
import operator
import re
from pathlib import Path

import pytest

import kzlinop
from kzlinop._methods import Method
from kzlinop._precondition import Preconditioner

CALLS = ["solve", "Solver", "Solver.solve", "to_sparse", "compat.lsqr", "compat.lsmr", "mpi.solve"]
EXPORTED = [name for name in kzlinop.__all__ if not inspect.ismodule(getattr(kzlinop, name))]
IN_MODULES = [
    f"{module}.{name}" for module in ("compat", "mpi") for name in getattr(kzlinop, module).__all__
]


def public(name):
    return operator.attrgetter(name)(kzlinop)


def names_below(base):
    """The names of the package's own subclasses."""
    for kind in base.__subclasses__():
        if kind.__module__.startswith("kzlinop") and isinstance(vars(kind).get("name"), str):
            yield kind.name
        yield from names_below(kind)


@pytest.mark.parametrize("name", sorted({*EXPORTED} - {"Comparison"}))
def test_the_examples_run(name):
    runner = doctest.DocTestRunner()
    for test in doctest.DocTestFinder().find(public(name), name, globs={}):
        runner.run(test)
    assert runner.tries
    assert not runner.failures


@pytest.mark.parametrize("name", CALLS)
def test_every_parameter_is_listed(name):
    section = inspect.getdoc(public(name)).split("Parameters\n----------\n")[1].split("\n---")[0]
    heads = [line.split(" : ")[0] for line in section.splitlines() if not line.startswith(" ")]
    listed = set(re.findall(r"\w+", " ".join(heads)))
    assert set(inspect.signature(public(name)).parameters) - listed <= {"self", "unknown"}


@pytest.mark.parametrize(
    ("base", "holder"), [(Method, kzlinop.Result), (Preconditioner, kzlinop.StageSummary)]
)
def test_every_name_that_a_result_can_show_is_listed(base, holder):
    names = set(names_below(base))
    assert names
    assert names <= set(re.findall(r'"(.*?)"', holder.__doc__))


def test_every_export_has_a_page_of_its_own():
    docs = Path(__file__).parents[2] / "docs"
    contents = (docs / "reference.md").read_text("utf-8")
    shown = [
        re.findall(r"\.\. auto\w+:: kzlinop\.([\w.]+)", (docs / f"{page}.md").read_text("utf-8"))
        for page in re.findall(r"^reference/\S+", contents, re.MULTILINE)
    ]
    names = sorted(EXPORTED + IN_MODULES)
    assert sorted(shown) == [[name] for name in names]
    assert sorted(re.findall(r"^   ([\w.]+)$", contents, re.MULTILINE)) == names


def test_the_gallery_links_every_script():
    root = Path(__file__).parents[2]
    linked = re.findall(
        r"\(\.\./examples/(\w+)\.py\)", (root / "docs/gallery.md").read_text("utf-8")
    )
    scripts = {script.stem for script in root.glob("examples/*.py")} - {"problems", "reader"}
    assert set(linked) == scripts
