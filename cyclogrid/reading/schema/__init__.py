"""What a table's columns mean: their roles, their units and the stations' positions."""
