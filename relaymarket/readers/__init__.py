"""Reads people's files: tables, workbooks, arrays, traces and live measurements. It imports nothing by itself."""
