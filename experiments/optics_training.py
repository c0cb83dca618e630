"""What an imperfection costs a classifier, and how much training through the optics wins back."""

from experiments.common import Experiment, percent, table
from spimtorch.learning import evaluate, load_machine

SETTINGS = (
    "experiment=hybrid",
    "model.rank=20",
    "trainer.max_epochs=4",
    "optimizer.half_life_steps=500",
)
IMPERFECTIONS = {
    "2-bit amplitudes": ("optics=ideal", "optics.slm1.bits=2"),
    "0.5 rad of defocus, 0.3 rad of coma": (
        "optics=ideal",
        "+optics.lens.zernike_rad={4:0.5,8:0.3}",
    ),
    "the `paper` preset": ("optics=paper",),
}


def main() -> None:
    experiment = Experiment.from_command_line(__doc__)
    data = experiment.data()
    metrics, folder = experiment.train("optics/ordinary", *SETTINGS)
    ideal, rows = metrics["test_accuracy"], []
    for index, (name, overrides) in enumerate(IMPERFECTIONS.items()):
        machine = load_machine(folder / "model.safetensors", experiment.config(*overrides).optics)
        harmed = evaluate(machine, data.test, data.train)["accuracy"]
        adapted = experiment.train(f"optics/through{index}", *SETTINGS, *overrides)[0][
            "test_accuracy"
        ]
        won = f"{(adapted - harmed) / (ideal - harmed):.0%}" if harmed < ideal else ""
        rows.append([name, percent([harmed]), percent([adapted]), won])
    header = ["Imperfection", "Trained ordinarily", "Trained through it", "Loss won back"]
    experiment.publish(
        "optics-training",
        f"{table(header, rows)}\n\nWithout optics the ordinary model has {percent([ideal])}.",
    )


if __name__ == "__main__":
    main()
