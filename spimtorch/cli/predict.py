"""Label the rows of a file with a saved model, and write each class's probability as CSV.

The file needs no label column. Its columns are matched to the model's by name.

examples:
  spimtorch predict RUN/model.safetensors new_rows.csv
  spimtorch predict RUN grey.csv data.threshold=127 --output labels.csv
  spimtorch predict RUN new_rows.csv optics=paper
"""

import argparse
import sys

from spimtorch.cli.light import add_readout_flags, readout_options
from spimtorch.cli.models import add_model, add_overrides, model_path


def configure(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument("file", metavar="FILE", help="rows in any form that train reads")
    add_overrides(parser)
    add_readout_flags(parser)
    parser.add_argument("--output", metavar="FILE", help="in place of standard output")


def run(arguments: argparse.Namespace) -> int:
    import torch

    from spimtorch.data.spin_data import encode
    from spimtorch.formats.data_file import read_samples
    from spimtorch.formats.output import check_not_an_input, csv_text, write_csv
    from spimtorch.learning.evaluation import label_probabilities, load_machine
    from spimtorch.training.datasets import config_for_model, file_options
    from spimtorch.training.overrides import quoted

    path = model_path(arguments)
    check_not_an_input(arguments.output, arguments.file, path)
    overrides = [*arguments.overrides, f"data.path={quoted(arguments.file)}"]
    config = config_for_model(path, overrides, arguments.config_dir)[0]
    options = readout_options(arguments, config.optics)
    machine = load_machine(path, config.optics, config.seed, **options)
    layout = machine.layout
    if not layout.classes:
        raise ValueError(f"{path} was trained without labels, so it has none to predict")
    samples = read_samples(arguments.file, file_options(config.data), layout, labelled=False)
    nameless = ["the model has no names for its classes, so they are numbered by position"]
    for note in [*samples.notes, *([] if layout.class_names else nameless)]:
        print(note, file=sys.stderr)
    chances = label_probabilities(machine, encode(torch.from_numpy(samples.on), None, 0))
    classes = layout.class_names or range(layout.classes)
    columns = [
        *samples.keys.values(),
        [classes[best] for best in chances.argmax(1).tolist()],
        *([f"{p:.6g}" for p in column] for column in chances.T.tolist()),
    ]
    header = [*samples.keys, "label", *(f"p_{name}" for name in classes)]
    rows = [header, *zip(*columns, strict=True)]
    if arguments.output:
        write_csv(arguments.output, rows)
        print(f"wrote {len(chances):,} rows to {arguments.output}")
    else:
        sys.stdout.write(csv_text(rows))
    return 0
