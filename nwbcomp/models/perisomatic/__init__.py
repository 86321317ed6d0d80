"""Perisomatic biophysical models: a reconstructed passive tree with an active soma.

After the Allen Cell Types Database white paper "Biophysical Modeling - Perisomatic".
"""
