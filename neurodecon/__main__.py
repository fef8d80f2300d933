"""Entry point of ``python -m neurodecon``."""

from neurodecon_cli.main import main

if __name__ == "__main__":
    main(prog_name="neurodecon")
