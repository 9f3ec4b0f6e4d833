"""Full smoothers, and the paper's simplified ones as forward sums."""
