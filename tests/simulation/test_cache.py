"""Whatever happens to the cache of compiled code, kernels give their answers."""

import shutil

import numba
import pytest

from sojourn.simulation.jit import compiled


def triple(number):
    return 3 * number


def run():
    """As a new process would. Returns whether it was spared compiling."""
    kernel = compiled(triple)
    assert kernel(14) == 42
    return bool(kernel._native.stats.cache_hits)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


DAMAGE = {
    "empty": lambda data: b"",
    "cut short": lambda data: data[: len(data) // 2],
    "garbage": lambda data: data[::-1],
    "a block of zeros": lambda data: data[:120] + bytes(len(data[120:632])) + data[632:],
}


@pytest.mark.parametrize("files", ["*.nbc", "*.nbi"])
def test_a_damaged_file_is_compiled_again_and_mended(cache, files):
    assert (run(), run()) == (False, True)
    for name, damage in DAMAGE.items():
        (file,) = cache.rglob(files)
        file.write_bytes(damage(file.read_bytes()))
        assert (run(), run()) == (False, True), name


def test_a_cache_that_cannot_be_written_costs_only_time(cache):
    run()
    (file,) = cache.rglob("*.nbi")
    file.unlink()
    file.mkdir()  # which stops root too
    assert (run(), run()) == (False, False)


def test_a_cache_that_goes_while_a_kernel_is_in_use(cache):
    kernel = compiled(triple)
    kernel(1)
    shutil.rmtree(cache)
    cache.touch()
    assert kernel(0.5) == 1.5
