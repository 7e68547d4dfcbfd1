"""`python -m softsense` is the `softsense` command."""

from softsense.cli.main import main

main()
