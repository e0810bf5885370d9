"""`python -m jaxsimplex` is the `jaxsimplex` command."""

from .sweep.cli import main

raise SystemExit(main())
