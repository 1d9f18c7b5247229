"""Where DiSPO meets the machine: devices, the console and files. Nothing here imports the rest of the project."""
