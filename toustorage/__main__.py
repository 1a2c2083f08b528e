"""Runs the command line for `python -m toustorage`."""

from toustorage.cli import main

if __name__ == "__main__":
    main()
