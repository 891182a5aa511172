"""The readers of each file format. `detect` recognises an input and calls the right one."""
