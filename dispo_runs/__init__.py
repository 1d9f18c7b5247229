"""What the scripts need around an agent: run folders, labelled states, evaluation, reports and pictures."""
