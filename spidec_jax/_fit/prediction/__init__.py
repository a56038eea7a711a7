"""From parameters to the model's predictions for every experiment."""
