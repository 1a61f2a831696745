"""`python -m pharmaflow` is the `pharmaflow` command."""

from pharmaflow.cli.main import main

if __name__ == "__main__":
    main()
