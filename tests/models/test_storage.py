import errno
import os

import pytest
import safetensors.torch
import torch

import spimtorch
from spimtorch.models import load_metadata
from tests.helpers import random_model


@pytest.fixture
def path(tmp_path):
    spimtorch.save(random_model(), tmp_path / "model.safetensors")
    return tmp_path / "model.safetensors"


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
@pytest.mark.parametrize("bias", [False, True])
def test_round_trip(path, dtype, bias):
    h = random_model(bias=bias, dtype=dtype)
    spimtorch.save(h, path, {"note": "λ"})
    torch.testing.assert_close(spimtorch.load(path).state_dict(), h.state_dict(), rtol=0, atol=0)
    assert load_metadata(path) == {"note": "λ"}


def test_every_truncation_is_refused(path):
    whole = path.read_bytes()
    for length in range(len(whole)):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated"):
            spimtorch.load(path)


def test_a_flipped_bit_is_refused(path):
    damaged = bytearray(path.read_bytes())
    damaged[-8] ^= 1
    path.write_bytes(damaged)
    with pytest.raises(ValueError, match="checksum"):
        spimtorch.load(path)


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        (None, "not a spimtorch model"),
        ({"format": "spimtorch-model", "format_version": "2"}, "newer"),
    ],
)
def test_foreign_and_newer_files_are_refused(path, header, cause):
    safetensors.torch.save_file({"weights": torch.ones(1)}, path, header)
    with pytest.raises(ValueError, match=cause):
        spimtorch.load(path)


def test_a_full_disk_leaves_the_earlier_file_whole(path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"cannot write .*model.safetensors: No space"):
        spimtorch.save(random_model(seed=1), path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]
