"""The functions of the Python interface. Each picks the model, hands over, and saves the result."""
