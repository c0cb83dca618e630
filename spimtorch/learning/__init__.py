"""Training and scoring Boltzmann machines. Only the learners import Lightning."""

from typing import TYPE_CHECKING

from spimtorch.lazy import lazy_attributes

__all__ = [
    "ContrastiveDivergence",
    "FittedMachine",
    "Learner",
    "Machine",
    "MaximumPseudoLikelihood",
    "PersistentContrastiveDivergence",
    "Rates",
    "evaluate",
    "fit",
    "label_probabilities",
    "load_config",
    "load_machine",
    "log_likelihood",
    "log_partition",
    "machine_from",
    "settled_likelihood",
    "train",
]

if TYPE_CHECKING:
    from spimtorch.learning.evaluation import (
        evaluate,
        label_probabilities,
        load_machine,
        machine_from,
    )
    from spimtorch.learning.fitting import FittedMachine, fit
    from spimtorch.learning.learners import (
        ContrastiveDivergence,
        Learner,
        MaximumPseudoLikelihood,
        PersistentContrastiveDivergence,
    )
    from spimtorch.learning.likelihood import log_likelihood, log_partition, settled_likelihood
    from spimtorch.learning.machines import Machine
    from spimtorch.learning.rates import Rates
    from spimtorch.training import load_config, train

__getattr__ = lazy_attributes(
    __name__,
    {
        "ContrastiveDivergence": "learners",
        "FittedMachine": "fitting",
        "fit": "fitting",
        "Learner": "learners",
        "Machine": "machines",
        "MaximumPseudoLikelihood": "learners",
        "PersistentContrastiveDivergence": "learners",
        "Rates": "rates",
        "evaluate": "evaluation",
        "label_probabilities": "evaluation",
        "load_machine": "evaluation",
        "log_likelihood": "likelihood",
        "log_partition": "likelihood",
        "machine_from": "evaluation",
        "settled_likelihood": "likelihood",
    },
)
