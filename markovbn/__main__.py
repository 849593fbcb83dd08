"""Entry point of ``python -m markovbn``."""

from markovbn.cli import main

if __name__ == "__main__":
    main()
