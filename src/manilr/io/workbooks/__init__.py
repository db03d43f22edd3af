"""Excel and OpenDocument workbooks: reading a sheet, and rewriting its holes."""

from manilr.io.workbooks.tables import read_workbook

__all__ = ["read_workbook"]
