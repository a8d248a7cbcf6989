"""Reading tables of numbers in the many forms in which people and their programs save them.

The tables are those passed to `Study.tell`, and tables of simulator runs that were made outside
skbv. Nothing in this package depends on a study.

`sources.read_table` turns a file, a frame or a dict into a `table.Table` of raw cells, and uses
`files` to parse text and workbooks. The table finds columns by name, and uses `numbers` to convert
the columns that are needed to floats. `runs.read_runs` and `Study.tell` then decide what the
columns mean.
"""
