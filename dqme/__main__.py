"""`python -m dqme` is the `dqme` command."""

from dqme.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
