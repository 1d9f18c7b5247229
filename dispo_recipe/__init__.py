"""The machinery of our departures from the paper, a file to an idea. `dispo.DiSPO` says what each one mends."""
