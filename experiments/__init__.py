"""Benchmarks and the tables of docs/results.md. This imports the core, and nothing imports it."""
