import gzip
import shutil
import struct
from importlib import resources

import numpy as np
import pytest
import torch
from torchvision.datasets import MNIST

from spimtorch.data import Batches, load_mnist
from spimtorch.models import Layout

IMAGES = np.random.default_rng(0).integers(0, 256, (20, 28, 28), dtype=np.uint8)
LABELS = np.arange(20, dtype=np.uint8) % 10


def write_mnist(folder, zipped):
    folder.mkdir(parents=True)
    for split in ("train", "t10k"):
        for kind, array in (("images-idx3", IMAGES), ("labels-idx1", LABELS)):
            raw = (
                struct.pack(f">{1 + array.ndim}I", 0x800 + array.ndim, *array.shape)
                + array.tobytes()
            )
            (folder / f"{split}-{kind}-ubyte{'.gz' * zipped}").write_bytes(
                gzip.compress(raw) if zipped else raw
            )


def test_the_shipped_sample():
    data = load_mnist()
    assert [len(x) for x in (data.train, data.validation, data.test)] == [6300, 700, 1500]
    assert torch.bincount(data.layout.labels(data.test)).tolist() == [150] * 10
    assert len((resources.files("spimtorch.data") / "mnist_sample.npz").read_bytes()) <= 1_500_000
    zeros = load_mnist(digit=0, size=14, labels=False)
    assert zeros.test.shape == (150, 196)
    assert zeros.test.float().mean(0).view(14, 14)[7, 7] < -0.9  # a zero has a hole


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize(
    ("name", "folder"), [("mnist", "MNIST"), ("fashion_mnist", "FashionMNIST")]
)
def test_idx_files_are_read_in_place(tmp_path, zipped, name, folder):
    write_mnist(tmp_path / folder / "raw", zipped)
    test = load_mnist(name, tmp_path).test
    assert np.array_equal(test[:, :784] == 1, IMAGES.reshape(20, -1) > 127)
    assert np.array_equal(test[:, 784:], 2 * np.eye(10)[LABELS] - 1)
    assert len(list(tmp_path.rglob("*ubyte*"))) == 4


@pytest.mark.parametrize("zipped", [False, True])
def test_a_cut_off_file_is_refused(tmp_path, zipped):
    write_mnist(tmp_path / "MNIST/raw", zipped)
    (path,) = tmp_path.rglob("train-images*")
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match=r"train-images.* is cut off"):
        load_mnist("mnist", tmp_path)


def test_missing_files_are_fetched_through_torchvision(tmp_path, monkeypatch):
    write_mnist(tmp_path / "mirror", zipped=True)
    fetch = lambda url, root, name, md5: shutil.copy(tmp_path / "mirror" / name, root)  # noqa: E731
    monkeypatch.setattr("torchvision.datasets.utils.download_url", fetch)
    assert len(load_mnist("mnist", tmp_path / "root").test) == 20
    assert len(list((tmp_path / "root/MNIST/raw").iterdir())) == 4


def test_a_failed_download_says_where_to_put_the_files_and_leaves_nothing(tmp_path, monkeypatch):
    def cut_off(self):
        write_mnist(tmp_path / self.raw_folder, zipped=True)
        raise RuntimeError("connection reset")

    monkeypatch.setattr(MNIST, "download", cut_off)
    with pytest.raises(FileNotFoundError, match=r"put train-images.*MNIST/raw.*connection reset"):
        load_mnist("mnist", tmp_path)
    assert not list(tmp_path.rglob("*ubyte*"))


def test_processes_share_each_batch_and_epochs_differ():
    rows = torch.arange(23)[:, None]
    whole = Batches(rows, 6, seed=1)
    shares = [Batches(rows, 6, seed=1, process=p, processes=2) for p in range(2)]
    first = torch.cat(list(whole))
    assert torch.equal(torch.cat([x for pair in zip(*shares, strict=True) for x in pair]), first)
    assert len(first.unique()) == 18
    whole.set_epoch(1)
    assert not torch.equal(torch.cat(list(whole)), first)


def test_shifts_move_the_image_and_keep_the_label():
    rows = -torch.ones(200, 27, dtype=torch.int8)
    rows[:, [12, 26]] = 1
    (batch,) = Batches(rows, 200, layout=Layout((5, 5), 2), shift=1)
    assert set(batch[:, :25].argmax(1).tolist()) == {6, 7, 8, 11, 12, 13, 16, 17, 18}
    assert torch.equal(batch[:, 25:], rows[:, 25:]) and (rows[:, 12] == 1).all()
