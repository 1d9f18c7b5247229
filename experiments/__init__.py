"""The tables of docs/results.md, and the baselines in them. Nothing imports this."""
