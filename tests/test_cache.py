"""The cache of compiled code, and the compiler."""

import os
import shutil

import basix.ufl
import pytest
import ufl

import gpe_dolfinx as gpe
from gpe_dolfinx.runtime import cache, compat, compiler

SOURCES = {"answer.c": "int answer(void) { return 42; }"}


@pytest.fixture(autouse=True)
def root(tmp_path, monkeypatch):
    monkeypatch.setenv("GPE_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    return tmp_path / "cache"


@pytest.fixture
def form():
    element = basix.ufl.element("Lagrange", "interval", 1)
    return ufl.TestFunction(ufl.FunctionSpace(compat.ufl_domain(1), element)) * ufl.dx


def build(folder):
    (folder / "code").write_text("compiled")


@pytest.mark.parametrize(
    "purge",
    [
        lambda entry: [path.unlink() for path in list(entry.iterdir())],
        lambda entry: (entry / "code").unlink(),
        lambda entry: (entry / "code").write_text(""),
        lambda entry: (entry / "manifest.json").write_text(""),
        lambda entry: shutil.rmtree(entry.parent),
    ],
    ids=["all files", "one file", "its content", "the manifest", "everything"],
)
def test_a_purged_entry_is_built_again_once(purge):
    purge(cache.cached("key", build))
    assert (cache.cached("key", build) / "code").read_text() == "compiled"
    cache.cached("key", pytest.fail)


def test_entries_obey_the_umask_so_that_they_can_be_shared():
    before = os.umask(0o002)
    try:
        entry = cache.cached("key", build)
    finally:
        os.umask(before)
    assert (entry.stat().st_mode & 0o777, (entry / "code").stat().st_mode & 0o777) == (0o775, 0o664)


def test_a_read_only_cache_is_read_and_what_it_lacks_goes_elsewhere(root, monkeypatch):
    def read_only(path, *arguments):  # permissions would not stop the superuser
        if path.is_relative_to(root):
            raise PermissionError
        mkdir(path, *arguments)

    warm, mkdir = cache.cached("warm", build), os.mkdir
    monkeypatch.setattr(os, "mkdir", read_only)
    assert cache.cached("warm", pytest.fail) == warm
    assert cache.cached("cold", build).is_relative_to(root.with_name("home"))
    cache.cached("cold", pytest.fail)


def test_forms_are_kept_by_their_flags_and_survive_a_purge(root, form, monkeypatch):
    compiler.compile_form(form)
    for library in root.glob("*/*.so"):
        library.unlink()
    assert compiler.compile_form(form).ufcx_form.rank == 1
    assert len(list(root.glob("*/*.so"))) == 1
    monkeypatch.setenv("CFLAGS", "-O0")
    compiler.compile_form(form)
    assert len(list(root.glob("*/*.so"))) == 2


def test_unlike_architectures_do_not_share_kernels(root, monkeypatch):
    monkeypatch.setattr(compiler, "_processor_features", lambda: "")
    for machine in ("ppc64le", "riscv64"):
        monkeypatch.setattr("platform.machine", lambda machine=machine: machine)
        compiler.compile_library(SOURCES)
    assert len(list(root.glob("*/kernels.so"))) == 2


def test_a_warm_cache_needs_no_compiler(monkeypatch):
    compiler.compile_library(SOURCES)
    monkeypatch.setenv("PATH", "")
    assert compiler.compile_library(SOURCES).answer() == 42


@pytest.mark.parametrize(
    ("program", "cause"), [("absent-cc -m64", "'absent-cc' was not found"), ("false", "failed")]
)
def test_a_missing_or_broken_compiler_is_a_short_error(root, form, monkeypatch, program, cause):
    monkeypatch.setenv("CC", program)
    for attempt in (lambda: compiler.compile_library(SOURCES), lambda: compiler.compile_form(form)):
        with pytest.raises(gpe.SolverError, match=cause) as caught:
            attempt()
        assert str(caught.value).count("\n") < 3
    assert not list(root.iterdir())
