"""What a user can choose about a fit: the model, its priors and its stopping rule."""
