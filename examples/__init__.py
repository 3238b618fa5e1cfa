"""Worked examples. Run one with `python run.py example NAME`."""
