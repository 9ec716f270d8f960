"""CSV and its relatives, and the sheets of a workbook: lines of cells below a header."""
