"""What follows from draws of the parameters: predictions, tables and summaries."""
