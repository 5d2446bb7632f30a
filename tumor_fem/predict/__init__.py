"""Run the model forward: simulations, forecasts, their scores, and plans for scans."""
