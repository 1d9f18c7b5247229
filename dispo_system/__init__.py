"""What any agent needs beside its method: settings, checks of input, saving and loading."""
