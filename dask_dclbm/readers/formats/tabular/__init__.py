"""Find the title, header and layout of a table of text cells, in a CSV file or a workbook."""
