"""Score models, report on them, and choose their defaults.

`clips` draws what is scored from `recordings`, and `systems` restore it. `scoring` is the one loop that has the judges
hear the result, and `verdict` the one place that puts scores into words. On those stand `calibration`, and `run`, whose
`contest` fills a `report` for `tables` and `page` to show.
"""
