"""What the words of an export mean, and the options and limits of one read."""
