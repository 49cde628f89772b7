"""Experiments on real data, and benchmarks. Run each as `python -m experiments.NAME`."""
