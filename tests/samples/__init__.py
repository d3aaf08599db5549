"""Files as each released format wrote them. They must open in every later release: never edit one.

`python -m tests.samples` adds the samples of the present formats that are not here yet.
"""
