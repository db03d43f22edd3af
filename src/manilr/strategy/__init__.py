"""What "auto" means: the stages of each call, and the diagnostics and thresholds that pick them."""
