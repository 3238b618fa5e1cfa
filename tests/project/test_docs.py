"""The code in the README, the docs and the docstrings runs, and the pages match the package."""

import ast
import doctest
import importlib
import inspect
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import megjax

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [
    importlib.import_module(found.name)
    for found in pkgutil.walk_packages(megjax.__path__, "megjax.")
]


def read(page):
    return page.read_text("utf-8")


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", read(page), re.M | re.S)


@pytest.fixture
def as_a_user(tmp_path, monkeypatch):
    """JAX's default settings, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, as_a_user):
    """The pages carry their own assertions, and a `ConvergenceWarning` is an error here."""
    namespace = {"__name__": "__main__"}
    for number, block in enumerate(blocks(page), 1):
        exec(compile(block, f"block {number} of {page.name}", "exec"), namespace)


@pytest.mark.parametrize(
    "module", [m for m in MODULES if ">>>" in inspect.getsource(m)], ids=lambda m: m.__name__
)
def test_the_examples_in_docstrings(module, as_a_user):
    """Docstrings are read from the source: `doctest` skips classes that name another module."""
    kinds = ast.Module | ast.ClassDef | ast.FunctionDef
    nodes = [n for n in ast.walk(ast.parse(inspect.getsource(module))) if isinstance(n, kinds)]
    runner = doctest.DocTestRunner(verbose=False)
    for text in filter(None, map(ast.get_docstring, nodes)):
        runner.run(doctest.DocTestParser().get_doctest(text, vars(module), module.__name__, "", 0))
    assert runner.tries and not runner.failures


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", read(page)):
        target = page.parent / path if path else page
        assert target.is_file()
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(target), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_api_reference_has_every_name_with_its_signature():
    listed = dict(re.findall(r"^\| `(\w+)(\(.*\))?` \|", read(ROOT / "docs/api.md"), re.M))
    assert sorted(listed) == sorted(megjax.__all__)
    for name, written in listed.items():
        if written:
            parameters = inspect.signature(getattr(megjax, name)).parameters.values()
            bare = [parameter.replace(annotation=parameter.empty) for parameter in parameters]
            assert written == str(inspect.Signature(bare))


@pytest.mark.parametrize(("module", "page"), [("theory",) * 2, ("games",) * 2, ("plot", "plots")])
def test_each_module_has_a_page_with_all_its_names(module, page):
    text = read(ROOT / f"docs/{page}.md")
    assert [n for n in getattr(megjax, module).__all__ if not re.search(rf"[`.]{n}\b", text)] == []


def test_importing_changes_no_setting_and_loads_no_extra():
    program = """
import sys, jax, optax
before = dict(jax.config.values)
import megjax
assert jax.config.values == before
assert not {"matplotlib", "sklearn", "lineax"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # This fails once a device has been touched.
assert len(jax.devices("cpu")) == 3
"""
    assert subprocess.call([sys.executable, "-c", program], cwd=ROOT) == 0
