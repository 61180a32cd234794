"""`python -m torchsbl` is the `torchsbl` command."""

from torchsbl.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
