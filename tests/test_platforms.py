"""Windows and free-threaded Python, with what sets them apart imitated."""

import ctypes
import errno
import math
import os
import runpy
import shutil
import struct
import subprocess
import sys
import sysconfig
import time
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
import setuptools
from objectives import box, sphere

import torchode
from torchode import _cli, _files
from torchode._backends import host_memory
from torchode._backends.kernels import status
from torchode._cli import study_command

ROOT = Path(__file__).resolve().parents[1]
LOCKED = PermissionError(errno.EACCES, "Access is denied", "stand-in")


def pretend_windows(monkeypatch, module):
    monkeypatch.setattr(module, "sys", SimpleNamespace(**vars(sys) | {"platform": "win32"}))


def pretend_free_threading(monkeypatch, flag):
    real = sysconfig.get_config_var
    monkeypatch.setattr(
        sysconfig, "get_config_var", lambda name: flag if name == "Py_GIL_DISABLED" else real(name)
    )


def arguments_of_setup():
    with mock.patch.object(setuptools, "setup") as setup:
        runpy.run_path(str(ROOT / "setup.py"))
    return setup.call_args.kwargs


def test_free_threaded_python_neither_builds_nor_loads_the_kernels(monkeypatch):
    pretend_free_threading(monkeypatch, 1)
    monkeypatch.delenv("TORCHODE_KERNELS", raising=False)
    assert arguments_of_setup() == {}
    native, description = status._load()
    assert native is None
    assert "free-threaded" in description


@pytest.mark.parametrize(
    ("compiler", "flag"), [("msvc", "/fp:precise"), ("mingw32", "-ffp-contract=off")]
)
def test_each_compiler_gets_its_own_flags(monkeypatch, compiler, flag):
    pretend_free_threading(monkeypatch, 0)
    arguments = arguments_of_setup()
    command_class = arguments["cmdclass"]["build_ext"]
    command = command_class(setuptools.Distribution())
    command.compiler = SimpleNamespace(compiler_type=compiler)
    with mock.patch.object(command_class.__base__, "build_extension") as build:
        command.build_extension(*arguments["ext_modules"])
    flags = build.call_args.args[0].extra_compile_args
    assert flag in flags
    assert {item[0] for item in flags} == {flag[0]}


def test_windows_is_asked_for_its_memory(monkeypatch):
    def answer(
        pointer,
    ):  # MEMORYSTATUSEX has 64 bytes, and begins with its length, a load, a total.
        if struct.unpack_from("I", pointer.contents) != (64,):
            return 0
        struct.pack_into("Q", pointer.contents, 8, 8 * 10**9)
        return 1

    pretend_windows(monkeypatch, host_memory)
    kernel32 = SimpleNamespace(GlobalMemoryStatusEx=answer)
    monkeypatch.setattr(ctypes, "windll", SimpleNamespace(kernel32=kernel32), raising=False)
    with pytest.raises(MemoryError, match=r"offers 8\.0 GB"):
        torchode.minimize(sphere, box(1000), method="de", pop_size=2**30, max_evals=2**31)
    kernel32.GlobalMemoryStatusEx = lambda pointer: 0
    assert host_memory.host_memory() == math.inf


@pytest.fixture
def old_file(tmp_path, monkeypatch):
    monkeypatch.setattr(time, "sleep", lambda seconds: None)
    (tmp_path / "file").write_bytes(b"old")
    return tmp_path / "file"


def lock(monkeypatch, action, tries):
    real, refusals = getattr(Path, action), [LOCKED] * tries

    def refusing(*arguments, **options):
        if refusals:
            raise refusals.pop()
        return real(*arguments, **options)

    monkeypatch.setattr(Path, action, refusing)


def test_a_brief_lock_is_waited_out(old_file, monkeypatch):
    lock(monkeypatch, "replace", tries=3)
    _files.write_atomically(old_file, b"new")
    assert old_file.read_bytes() == b"new"
    lock(monkeypatch, "unlink", tries=3)
    _files.remove(old_file)
    assert not list(old_file.parent.iterdir())


def test_a_lasting_lock_is_reported_and_leaves_the_old_file(old_file, monkeypatch):
    lock(monkeypatch, "replace", tries=100)
    lock(monkeypatch, "unlink", tries=100)
    with pytest.raises(PermissionError) as caught:
        _files.write_atomically(old_file, b"new")
    assert caught.value.filename == str(old_file)
    assert old_file.read_bytes() == b"old"


def test_windows_refuses_a_read_only_file_at_the_start(old_file, monkeypatch):
    pretend_windows(monkeypatch, _files)
    monkeypatch.setattr(os, "access", lambda path, mode: False)
    with pytest.raises(PermissionError, match="read-only"):
        _files.check_writable(old_file)


def test_windows_has_its_own_error_for_a_closed_pipe(monkeypatch):
    reader, writer = os.pipe()
    with os.fdopen(reader), os.fdopen(writer, "w") as pipe:
        pretend_windows(monkeypatch, _cli)
        _cli.sys.stdout = pipe
        assert _cli._is_closed_pipe(OSError(errno.EINVAL, "Invalid argument"))
        assert not _cli._is_closed_pipe(OSError(errno.EINVAL, "Invalid argument", "what?.png"))


def test_a_suggested_command_suits_the_shell_of_windows(monkeypatch):
    pretend_windows(monkeypatch, study_command)
    assert study_command._quoted(r"runs\first") == r"runs\first"
    assert study_command._quoted("my runs") == '"my runs"'


def test_a_checkout_without_links_finds_its_functions(tmp_path):
    for folder in ("torchode", "functions"):
        (tmp_path / folder).mkdir()
    shutil.copy(ROOT / "torchode/__init__.py", tmp_path / "torchode")
    (tmp_path / "torchode/functions").write_text("../functions")
    (tmp_path / "functions/__init__.py").write_text("print('found')")
    line = [sys.executable, "-S", "-c", "import torchode.functions"]  # -S hides any install.
    assert subprocess.check_output(line, cwd=tmp_path, text=True) == "found\n"
