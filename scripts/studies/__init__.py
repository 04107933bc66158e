"""Benchmarks and the replication of the paper. They share one folder of solved cases."""
