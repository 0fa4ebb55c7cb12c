"""What a fit's residuals tell, without solving it again."""
