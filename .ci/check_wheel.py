"""Build the wheel, install it in a new venv outside the checkout, and run every command.

The venv borrows its dependencies from this interpreter, which saves gigabytes. The cache folders
that numba would use are blocked, as in a read-only installation; permissions would not stop root.
"""

import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import venv
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
BRIEF = ["data.size=7", "trainer.max_epochs=1"]


def build(folder: Path) -> Path:
    """From a copy, so that no stale build folder adds files."""
    source = folder / "source"
    junk = shutil.ignore_patterns(
        ".*", "runs", "datasets", "site", "build", "*.egg-info", "__pycache__"
    )
    shutil.copytree(ROOT, source, ignore=junk)
    subprocess.run(
        [sys.executable, "-m", "build", "-o", folder, source], check=True, stdout=subprocess.DEVNULL
    )
    (wheel,) = folder.glob("*.whl")
    wanted = {
        f"{prefix}/{path.relative_to(source / name).as_posix()}"
        for name, prefix in (("spimtorch", "spimtorch"), ("conf", "spimtorch/conf"))
        for path in (source / name).rglob("*")
        if path.is_file()
    }
    if missing := wanted - set(zipfile.ZipFile(wheel).namelist()):
        sys.exit(f"missing from the wheel: {sorted(missing)}")
    return wheel


def install(wheel: Path, folder: Path) -> Path:
    venv.create(folder, with_pip=True)
    subprocess.run([folder / "bin/pip", "install", "--quiet", "--no-deps", wheel], check=True)
    (packages,) = folder.glob("lib/*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    for cache in list((packages / "spimtorch").rglob("__pycache__")):
        shutil.rmtree(cache)
        cache.touch()
    return folder / "bin/spimtorch"


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        command = install(build(folder), folder / "venv")
        (work := folder / "work").mkdir()
        (work / "items.csv").write_text("name,value,weight\ntent,6,6\nstove,5,5\nrope,5,5\n")
        (work / "blank.csv").write_text("0" * 49)
        environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
        environment["XDG_CACHE_HOME"] = str(folder / "cache")
        (folder / "cache").mkdir()
        (folder / "cache/numba").touch()
        for words, expected in (
            (["train", *BRIEF, "hydra.run.dir=run"], "test accuracy"),
            (["train", "-m", *BRIEF, "model.rank=2,4", "hydra.sweep.dir=sweep"], "1_rank4"),
            (["report", "sweep"], "report.csv"),
            (["sample", "run/model.safetensors"], "samples.png"),
            (["evaluate", "run/model.safetensors", "optics=paper"], "test_accuracy"),
            (["predict", "run", "blank.csv"], "p_9"),
            (["solve", "items.csv", "--capacity", "10"], "objective: 10"),
        ):
            done = subprocess.run(
                [command, *words], cwd=work, env=environment, capture_output=True, text=True
            )
            if done.returncode or expected not in done.stdout or "warning" in done.stderr.lower():
                sys.exit(f"spimtorch {' '.join(words)} failed:\n{done.stdout}{done.stderr}")
            print(f"wheel: spimtorch {' '.join(words)}: ok", flush=True)


if __name__ == "__main__":
    main()
