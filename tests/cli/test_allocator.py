import platform
import subprocess
import sys

import pytest

SCRIPT = """
import resource
from tumor_fem.cli.allocator import keep_freed_memory

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(20):
        bytearray(50_000_000)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

usual = faults()
keep_freed_memory()
print(faults() / usual)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's allocator is set")
def test_a_freed_array_is_reused_without_new_pages():
    assert float(subprocess.check_output([sys.executable, "-c", SCRIPT])) < 0.3
