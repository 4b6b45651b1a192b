"""The lit-drl command: its subcommands, and how it reports errors."""
