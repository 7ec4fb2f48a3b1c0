"""Hidden states and forecasts, drawn from a fit or a posterior."""
