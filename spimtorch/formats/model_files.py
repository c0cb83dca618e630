"""Finding the model that a user means by a run folder or a checkpoint."""

from pathlib import Path

from spimtorch.errors import shell_word
from spimtorch.files import PathLike

MODEL_NAME = "model.safetensors"
PARAMETERS_NAME = "parameters.safetensors"


def find_model(path: PathLike) -> Path:
    """A model file itself; or that of a run, given its folder or its checkpoint."""
    path = Path(path).expanduser()
    if not path.exists() or (path.is_file() and path.suffix != ".ckpt"):
        return path
    folder = path if path.is_dir() else path.parent
    run = folder.parent if folder.name == "checkpoints" else folder
    if (run / MODEL_NAME).is_file() and (path.is_dir() or run != folder):
        return run / MODEL_NAME
    if (run / PARAMETERS_NAME).is_file():
        raise ValueError(
            f"the run in {run} has no {MODEL_NAME}, since its energy is the user's own code; "
            "open it with spimtorch.training.load_run"
        )
    if (run / "config.yaml").is_file():
        raise FileNotFoundError(
            f"the run in {run} has not finished, so it has no {MODEL_NAME} yet; "
            f"go on with: spimtorch train resume={shell_word(run)}"
        )
    if path.is_file():
        raise ValueError(f"{path} is a checkpoint; the model is {MODEL_NAME} in its run's folder")
    below = sorted(map(str, folder.glob(f"*/{MODEL_NAME}")))
    where = f"; choose one of {', '.join(below[:10])}" if below else ""
    raise IsADirectoryError(f"{path} is a folder without a {MODEL_NAME} of its own{where}")
