"""Accuracy and speed beside independent peers. Run each with `python -m benchmarks.NAME`."""
