"""Results on disk: folders, maps, tables, and every earlier format."""
