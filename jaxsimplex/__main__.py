"""`python -m jaxsimplex` is the `jaxsimplex` command."""

from .cli import main

raise SystemExit(main())
