"""On arrays: blocks of rows, the chain rule, Newton's method and working coordinates."""
