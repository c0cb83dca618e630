"""Training and scoring Boltzmann machines. Only the learners and `train` import Lightning."""

from typing import TYPE_CHECKING

from spimtorch.lazy import lazy_attributes

__all__ = [
    "ContrastiveDivergence",
    "Learner",
    "Machine",
    "MaximumPseudoLikelihood",
    "PersistentContrastiveDivergence",
    "Rates",
    "evaluate",
    "load_config",
    "load_machine",
    "log_likelihood",
    "log_partition",
    "machine_from",
    "train",
]

if TYPE_CHECKING:
    from spimtorch.learning.config import Rates, load_config
    from spimtorch.learning.evaluation import evaluate, load_machine, machine_from
    from spimtorch.learning.learners import (
        ContrastiveDivergence,
        Learner,
        MaximumPseudoLikelihood,
        PersistentContrastiveDivergence,
    )
    from spimtorch.learning.likelihood import log_likelihood, log_partition
    from spimtorch.learning.machines import Machine
    from spimtorch.learning.run import train

__getattr__ = lazy_attributes(
    __name__,
    {
        "ContrastiveDivergence": "learners",
        "Learner": "learners",
        "Machine": "machines",
        "MaximumPseudoLikelihood": "learners",
        "PersistentContrastiveDivergence": "learners",
        "Rates": "config",
        "evaluate": "evaluation",
        "load_config": "config",
        "load_machine": "evaluation",
        "log_likelihood": "likelihood",
        "log_partition": "likelihood",
        "machine_from": "evaluation",
        "train": "run",
    },
)
