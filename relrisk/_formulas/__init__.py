"""From the text of a formula to coded columns."""
