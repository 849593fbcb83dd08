"""Files of time series: text to cells, cells to columns, columns to a DataFrame."""
