"""Which of the filter's renewals are changes, and the changes that no renewal shows.

docs/default-model.md explains the method, and `review.py` puts it together.
"""
