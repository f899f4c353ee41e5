"""Freed memory is reused while the command line solves, and given back after that."""

import platform

import pytest
from helpers import python

pytestmark = [
    pytest.mark.launches,
    pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc"),
]

SCRIPT = """
from gpe_dolfinx.runtime.memory import reusing_memory

def resident():
    with open("/proc/self/statm") as file:
        return int(file.read().split()[1]) * 4096

def kept_after_freeing(size=200_000_000):
    block = b"x" * size
    del block
    return resident() - before > size / 2

before = resident()
with reusing_memory():
    print(kept_after_freeing())
print(resident() - before > 1e7, kept_after_freeing())
"""


def test_memory_is_kept_only_while_solving():
    assert python("-c", SCRIPT).stdout.split() == ["True", "False", "False"]


def test_the_users_own_settings_of_malloc_stand():
    assert python("-c", SCRIPT, MALLOC_MMAP_MAX_="1000").stdout.split() == ["False"] * 3
