"""Score checkpoints, report on them, and choose their defaults.

`run.evaluate` draws `clips`, has `scoring` hear each of the `systems`, and `summaries` turn the scores
into a `report`, which `verdict`, `tables` and `page` show. `calibration` chooses defaults by the `rule`.
"""
