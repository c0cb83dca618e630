"""`python -m spimtorch` is the `spimtorch` command."""

from spimtorch.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
