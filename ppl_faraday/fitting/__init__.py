"""What a fit of either model is given, and what it leaves: maps, sources and joint draws."""
