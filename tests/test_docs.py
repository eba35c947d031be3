"""Runs each page's examples in order, in a folder of their own.

A block that starts with `# name.ext` is saved as that file. In `sh` blocks, `jtdnet` lines run.
"""

import doctest
import inspect
import re
import shlex
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, call, dear

import jtdnet as jt
from jtdnet.spec.kinds import KINDS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh|toml|text)( gymnax)?\n(.*?)^```", re.MULTILINE | re.DOTALL)
# These take long to compile, so they are left to `make test-dear`.
DEAR = {page.name for page in PAGES} - {"README.md", "api.md"} | {"belief_td", "least_squares_td"}


def text(page):
    return page.read_text(encoding="utf-8")


def run_examples(page, capsys, wanted=""):
    names = {}
    for language, needs, code in BLOCK.findall(text(page)):
        if language in ("toml", "text"):
            first, _, content = code.partition("\n")
            Path(first.removeprefix("# ")).write_text(content, "utf-8")
        elif needs == wanted and language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif needs == wanted:
            for line in re.findall(r"^jtdnet (.*)", code, re.MULTILINE):
                code, _, error = call(capsys, *shlex.split(line, comments=True))
                assert code == 0, error


@pytest.mark.optimised
@pytest.mark.parametrize(
    "page",
    [dear(p) if p.name in DEAR else p for p in PAGES if BLOCK.search(text(p))],
    ids=lambda p: p.name,
)
def test_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_examples(page, capsys)


@pytest.mark.dear
def test_examples_that_need_the_gymnax_environment(tmp_path, monkeypatch, capsys):
    """It also has Flax, Gymnasium and Equinox."""
    pytest.importorskip("gymnax")
    monkeypatch.chdir(tmp_path)
    for page in PAGES:
        run_examples(page, capsys, " gymnax")


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", text(path).lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w-]", "", h.replace(" ", "-")) for h in headings]


def test_every_name_and_key_is_documented():
    api, spec = (text(ROOT / "docs" / name) for name in ("api.md", "spec.md"))
    assert [name for name in jt.__all__ if not re.search(rf"`{name}[`(]", api)] == []
    keys = {
        k for kinds in KINDS.values() for n, model in kinds.items() for k in [n, *model.names()]
    }
    assert [key for key in keys if f"`{key}`" not in spec] == []


@pytest.mark.parametrize(
    "name",
    [dear(n) if n in DEAR else n for n in jt.__all__ if ">>>" in (getattr(jt, n).__doc__ or "")],
)
def test_docstring_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    given = {"jax": jax, "jnp": jnp, "np": np, "jt": jt}
    examples = doctest.DocTestParser().get_doctest(getattr(jt, name).__doc__, given, name, None, 0)
    report = []
    result = doctest.DocTestRunner(verbose=False).run(examples, out=report.append)
    assert result.attempted and not result.failed, "".join(report)


@pytest.mark.parametrize("name", jt.__all__)
def test_docstrings_describe_every_argument(name):
    exported = getattr(jt, name)
    assert exported.__doc__
    if inspect.isclass(exported):
        return
    if not inspect.signature(exported).parameters:
        return
    sections = re.search(r"^Args:\n(.*?)^Returns:\n", inspect.getdoc(exported), re.M | re.S)
    assert sections, "needs Args: and Returns:"
    described = re.findall(r"^    \**(\w+):", sections[1], re.MULTILINE)
    assert described == list(inspect.signature(exported).parameters)
