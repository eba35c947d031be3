"""What the package exports, and what an install of it holds."""

import os
import pkgutil
import shutil
import subprocess
import sys
import tomllib
import zipfile

import numpy as np
import pytest
from hatchling.builders.wheel import WheelBuilder
from helpers import ROOT, rows

import jtdnet as jt


def build_wheel(folder):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(folder), versions=["standard"])
    return wheel


def test_the_wheel_holds_the_whole_package_and_nothing_else(tmp_path):
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    with zipfile.ZipFile(build_wheel(tmp_path)) as wheel:
        held = {n for n in wheel.namelist() if not n.startswith(f"jtdnet-{version}.dist-info/")}
    files = {
        path.relative_to(ROOT).as_posix()
        for path in (ROOT / "jtdnet").rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    assert held == files and "jtdnet/py.typed" in held


def test_no_submodule_can_take_the_place_of_an_exported_name():
    submodules = {module.name for module in pkgutil.iter_modules(jt.__path__)}
    assert "sweeps" in submodules and not submodules & set(jt.__all__)


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="no attribute 'rnu'"):
        _ = jt.rnu


def test_names_load_on_first_use_even_inside_jit_and_change_no_setting():
    script = """
import os, sys, jtdnet
assert {"run", "sweep", "InputError"} <= set(jtdnet.__all__) <= set(dir(jtdnet))
assert not {"jax", "numpy"} & set(sys.modules)
import jax
environment, settings, names = dict(os.environ), dict(jax.config.values), {}
# An array made by an import would belong to the trace in which the name was first used.
program = jax.make_jaxpr(lambda: exec("from jtdnet import *", names))()
assert not program.eqns and not jax.live_arrays(), program
assert all(names[name].__name__ == name for name in jtdnet.__all__)
assert not {"matplotlib", "xarray", "dask", "distributed", "gymnax"} & set(sys.modules)
assert environment == dict(os.environ)
assert all(jax.config.values[name] == value for name, value in settings.items())
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def git_url(folder):
    """A repository of the files as they are now, committed or not."""
    repository = folder / "repository"
    shutil.copytree(ROOT / "jtdnet", repository / "jtdnet")
    for name in "pyproject.toml", "README.md", ".gitignore":
        shutil.copy(ROOT / name, repository)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.com"]
    for step in ["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "All"]:
        subprocess.run([*git, *step], cwd=repository, check=True)
    return f"git+{repository.as_uri()}"


@pytest.mark.slow
@pytest.mark.parametrize("source", [build_wheel, git_url])
def test_an_install_reproduces_the_paper_elsewhere(source, tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONPATH", raising=False)
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    programs = tmp_path / "venv" / "bin"
    subprocess.run([programs / "pip", "install", "-q", source(tmp_path)], check=True)
    assert list(tmp_path.glob("venv/lib/*/site-packages/jtdnet/py.typed"))
    subprocess.run([programs / "jtdnet", "reproduce", "--runs", "3"], cwd=tmp_path, check=True)
    assert np.isfinite(float(rows(tmp_path / "results" / "table1.csv")[0]["se"]))
    assert (tmp_path / "results" / "report.html").exists()
    shutil.rmtree(tmp_path / "venv")


# Between them, these use every library: plots, netCDF, specs, encodings, optimizers and locks.
AT_THE_BOUNDS = [
    "tests/cli",
    "tests/sweeps/test_sweep.py::test_results_are_the_labelled_single_runs",
    "tests/sweeps/test_sweep.py::test_any_setting_can_be_swept",
    "tests/sweeps/test_sweep.py::test_diverged_runs_are_counted_and_spoil_nothing",
    "tests/sweeps/test_locks.py",
    "tests/sweeps/test_cluster.py::test_a_result_does_not_depend_on_what_a_worker_ran_before",
    "tests/recorded/test_log_reading.py",
    "tests/recorded/test_log_kinds.py",
    "tests/releases/test_release_0_1.py::test_a_model_resumes_and_predicts",
    "tests/releases/test_release_0_1.py::test_a_gymnax_sweep_is_computed_again_with_its_true_ends",
    "tests/worlds/test_diagnosis.py::test_the_diagnosis_agrees_with_building_each_tree",
    "tests/test_packaging.py::test_the_wheel_holds_the_whole_package_and_nothing_else",
]


@pytest.mark.slow
def test_every_lower_bound_is_true(tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONPATH", raising=False)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    oldest = "python" + project["requires-python"].removeprefix(">=")
    python = os.environ.get("OLDEST_PYTHON", oldest)
    if not shutil.which(python) or subprocess.run([python, "-V"]).returncode:
        pytest.skip(f"needs {oldest} on the PATH, or named by OLDEST_PYTHON")
    groups = [project["dependencies"], *project["optional-dependencies"].values()]
    declared = [line for group in groups for line in group if not line.startswith("jtdnet")]
    assert all(">=" in line for line in declared)
    subprocess.run([python, "-m", "venv", tmp_path / "venv"], check=True)
    programs, pins = tmp_path / "venv" / "bin", [line.replace(">=", "==") for line in declared]
    install = [programs / "pip", "install", "-q", "--no-compile", "--only-binary", ":all:"]
    subprocess.run([*install, build_wheel(tmp_path), *pins], check=True)
    tests = [programs / "pytest", "-q", "-p", "no:cacheprovider", *AT_THE_BOUNDS]
    done = subprocess.run(tests, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    subprocess.run([programs / "python", "-c", "import distributed, gymnax"], check=True)
    shutil.rmtree(tmp_path / "venv")
