"""What every package above the mathematics shares: errors, times, text and progress."""
