"""One reader for the tables that people save: text, workbooks and Parquet."""
