"""Directions and line searches, behind the `Method` of `base.py`."""
