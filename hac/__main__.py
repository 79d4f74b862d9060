"""`python -m hac`."""

from hac.cli import main

if __name__ == "__main__":
    main()
