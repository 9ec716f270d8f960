"""The cache of kernels, and our effect on other users of numba. A run is a process with two tiny kernels."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from numba.experimental import jitclass

import iboss_stream as ib

HELPER = """
from iboss_stream._jit import inlined

@inlined
def double(x):
    return 2 * x
"""
KERNELS = """
from iboss_stream._jit import kernel
from iboss_stream.helper import double

@kernel
def odd(x):
    return double(x) + 1

@kernel
def same(x):
    return x
"""
USE = """
from iboss_stream.kernels import odd, same
print(odd(same(20)), "loaded" if odd.stats.cache_hits else "compiled")
"""
FULL_DISK = """
import resource
resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
"""
# Mode bits would not stop root.
READ_ONLY = """
import errno, os, sys

def refuse_writes(event, arguments):
    if event == "os.mkdir" or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)):
        raise OSError(errno.EROFS, "Read-only file system")

sys.addaudithook(refuse_writes)
"""


@pytest.fixture
def package(tmp_path):
    """An install that holds `_jit.py` and the two kernels."""
    folder = tmp_path / "iboss_stream"
    folder.mkdir()
    shutil.copy(Path(ib.__file__).with_name("_jit.py"), folder)
    for name, source in {"__init__": "", "helper": HELPER, "kernels": KERNELS}.items():
        (folder / f"{name}.py").write_text(source)
    return folder


def run(package, first="", terminal=None, **variables):
    env = {**os.environ, "XDG_CACHE_HOME": str(package.parent / "home"), "NUMBA_CACHE_DIR": "", **variables}
    command = [sys.executable, "-B", "-c", first + USE]
    stderr = terminal or subprocess.PIPE
    done = subprocess.run(command, cwd=package.parent, env=env, stdout=subprocess.PIPE, stderr=stderr)
    assert not done.returncode and not done.stderr, done.stderr
    return done.stdout.decode().strip()


def test_a_change_to_a_helper_in_another_file_is_compiled(package):
    assert run(package) == "41 compiled"
    (package / "helper.py").write_text(HELPER.replace("2 * x", "3 * x"))
    assert run(package) == "61 compiled"


def test_code_for_another_processor_is_not_loaded(package):
    assert [run(package, NUMBA_CPU_NAME="generic"), run(package)] == ["41 compiled"] * 2


def test_a_damaged_cache_costs_one_compile(package):
    run(package)
    [zeroed], [cut] = (list(package.rglob(f"{name}-*.nbc")) for name in ("odd", "same"))
    code = zeroed.read_bytes()
    zeroed.write_bytes(code[:500] + bytes(100) + code[600:])
    cut.write_bytes(cut.read_bytes()[:500])
    assert [run(package), run(package)] == ["41 compiled", "41 loaded"]


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
def test_a_full_disk_costs_a_compile(package):
    assert [run(package, FULL_DISK), run(package)] == ["41 compiled"] * 2


def test_a_read_only_cache_costs_a_compile_unless_it_is_warm(package):
    assert [run(package, READ_ONLY), run(package)] == ["41 compiled"] * 2
    assert run(package, READ_ONLY) == "41 loaded"


def test_a_read_only_install_caches_kernels_in_the_users_folder(package):
    (package / "__pycache__").touch()  # a file where the folder would go
    assert [run(package), run(package)] == ["41 compiled", "41 loaded"]
    assert list((package.parent / "home").rglob("*.nbc"))


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a terminal")
def test_only_the_first_run_says_that_it_compiles(package):
    screen, terminal = os.openpty()
    for _ in range(2):
        run(package, terminal=terminal, NUMBA_CACHE_DIR=str(package.parent / "chosen"))
    os.write(terminal, b".")
    shown = os.read(screen, 4096)
    os.close(screen)
    os.close(terminal)
    assert shown.count(b"compiling") == 1
    assert list((package.parent / "chosen").rglob("*.nbc")) and not list(package.rglob("*.nbc"))


def test_a_users_own_numba_code_works_beside_ours():
    ib.Selector()

    @jitclass([("total", numba.float64)])
    class Tally:
        def __init__(self, total):
            self.total = total

    generated = {}
    exec("def double(x): return 2 * x", generated)  # which has no module, as in a jitclass
    assert numba.njit(generated["double"])(Tally(2.0).total) == 4
