"""Studies, which compare algorithms on problems over many seeds. A cell is one algorithm on one problem.

- `study`: the `Study` class, which runs the missing cells.
- `study_file`: reading a study from TOML, and expanding grids of settings.
- `sources`: finding a problem or an algorithm by its name or its file.
- `cells`: running cells in batches, here or on an executor.
- `external`: other tools as entrants, through a `solve` function or saved fronts.
- `result_cache`: the folder of finished cells.
- `report`: the `Report` class, with the tables.
- `statistics`: the Wilcoxon rank-sum test, the Holm-Bonferroni correction and the Friedman test.
- `pictures`: the report's figures.
- `export`: the files and the summary of the `jmopso run` command.
"""
