"""The one way in for tables: rows, dtypes, the coding of variables, designs and names."""
