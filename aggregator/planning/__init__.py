"""From forecasts, prices and the aggregator's own estimate to a baseline and a bid for each block."""
