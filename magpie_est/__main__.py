"""``python -m magpie_est`` is the `magpie` command."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
