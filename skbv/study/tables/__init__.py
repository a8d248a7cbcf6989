"""Reading tables as people save them. Nothing here knows of studies.

`sources.read_table` turns a file (`files`), a frame or a dict into a `table.Table` of raw cells.
The table finds columns by name, and converts those that are needed to floats (`numbers`).
`runs.read_runs` and `Study.tell` then decide what the columns mean.
"""
