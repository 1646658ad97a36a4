"""Lets `python -m stream_detector` stand for the executable."""

from stream_detector.cli.main import main

main()
