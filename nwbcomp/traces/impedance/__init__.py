"""Impedance against frequency, which PNEC and the analysis both measure."""
