"""``python -m rs_covgmm`` runs the command line."""

from rs_covgmm.cli import main

main()
