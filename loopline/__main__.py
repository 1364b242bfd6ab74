"""Runs the command line as `python -m loopline`."""

from loopline.cli import main

main()
