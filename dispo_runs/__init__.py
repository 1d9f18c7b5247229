"""All that a run leaves behind: its folder, its evaluation, its report and its pictures."""
