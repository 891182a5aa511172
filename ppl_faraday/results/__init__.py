"""Result objects, their file formats, and queries."""
