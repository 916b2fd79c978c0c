"""Reading any kind of histogram into plain arrays and axes."""
