"""The `spimtorch` command: one module a subcommand."""
