"""The kernels that run for each event. Begin with scan.py."""
