"""The default agent, and its departures from the paper, a file to an idea. Start at agent.py."""
