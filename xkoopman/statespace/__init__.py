"""The fitted model, and its filters, forecasts and simulations. Start at `system`."""
