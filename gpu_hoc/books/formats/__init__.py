"""Files and tables: CSV, xlsx, Parquet and frames."""
