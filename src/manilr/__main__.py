"""`python -m manilr` is the `manilr` command."""

from manilr.cli import main

raise SystemExit(main())
