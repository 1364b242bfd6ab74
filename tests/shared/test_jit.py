"""How kernels are compiled and loaded."""

import os
import subprocess
import sys

KERNELS = """
from loopline_shared.kernels.jit import kernel, leaf

@leaf
def entry(values, at):
    return values[at]

@kernel
def total(values):
    return entry(values, 0) + entry(values, 1) + entry(values, 2)
"""
PROGRAM = """
import sys, numpy, numba.core.event as events, sums
with events.install_recorder("numba:compile") as compiled:
    assert sums.total(numpy.arange(3.0)) == 3
names = [event.data["dispatcher"].py_func.__name__ for _, event in compiled.buffer if event.is_start]
print(names.count("total"), names.count("entry"), "numba.np.linalg" in sys.modules)
assert sums.entry(numpy.arange(3.0), 2) == 2
"""


def test_a_leaf_is_compiled_once_for_all_constants_and_a_cached_kernel_loads_without_the_compiler(tmp_path):
    (tmp_path / "sums.py").write_text(KERNELS)
    environment = os.environ | {"LOOPLINE_CACHE_DIR": str(tmp_path / "cache")}
    for expected in ("1 1 True", "0 0 False"):
        command = [sys.executable, "-c", PROGRAM]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert (done.stdout.strip(), done.returncode) == (expected, 0), done.stderr
