"""What only earlier releases need: their names, checkpoints and recipes. Nothing here is part of today's method."""
