"""`python -m ppl_faraday` is the `ppl-faraday` command."""

from ppl_faraday.cli import main

if __name__ == "__main__":
    main()
